"""The library's errors and warnings, in the words of the command."""

import ast
import re
import shlex
import traceback
from pathlib import Path

from mdp_envs.internal.libraries import is_installed_file

_LITERAL = r"""\[[^]]*]|\([^)]*\)|'[^']*'|"[^"]*"|True|\d[\d_]*(?:\.\d+)?(?:e[+-]?\d+)?"""
_GYMNASIUM_MARKUP = re.compile(r"\x1b\[\d+m|WARN: ")


def with_flags(report: object) -> str:
    """The text of an error or a warning, with a flag for each argument that its `Message` names."""
    if isinstance(report, OSError) and report.strerror:
        return f"{report.filename}: {report.strerror}." if report.filename else report.strerror
    text = _GYMNASIUM_MARKUP.sub("", str(report))
    message = report.args[0] if isinstance(report, Exception) and report.args else report
    for name in getattr(message, "arguments", ()):
        text = re.sub(rf"\b({name})=({_LITERAL})", _flag, text)
    return text


def users_line(error: BaseException) -> str:
    """The innermost line of the user's own environment that ``error`` came through, if any."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file.is_file() and not is_installed_file(file):
            return f"{type(error).__name__} at {file}, line {frame.lineno}"
    return ""


def _flag(keyword: re.Match[str]) -> str:
    flag, written = f"--{keyword[1].replace('_', '-')}", keyword[2]
    try:
        value = ast.literal_eval(written)
    except (ValueError, SyntaxError):
        return f"{flag} {written}"
    if isinstance(value, list | tuple):
        return " ".join(f"{flag} {shlex.quote(str(each))}" for each in value)
    if isinstance(value, str):
        return f"{flag} {shlex.quote(value)}"
    return flag if value is True else f"{flag} {written}"
