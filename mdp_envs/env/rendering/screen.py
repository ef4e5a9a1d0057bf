"""The human render mode: a pygame window, or the terminal where there can be no window."""

import os
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mdp_envs.env.rendering.scene import Scene


class Screen:
    """Shows scenes at a steady pace. It holds nothing of pygame's, so it can be pickled."""

    def __init__(self) -> None:
        self._due = 0.0
        self._windowed: bool | None = None  # not known until the first scene

    def show(self, scene: "Scene", fps: float) -> None:
        """Show ``scene``, once the one before has had its time."""
        time.sleep(min(max(self._due - time.monotonic(), 0), 1 / fps))
        self._due = time.monotonic() + 1 / fps
        pygame = None if self._windowed is False else _started_pygame()
        self._windowed = pygame is not None
        if pygame is None:
            print(scene.text(), flush=True)
            return
        picture = pygame.surfarray.make_surface(scene.frame().swapaxes(0, 1))
        window = pygame.display.get_surface()
        if window is None or window.get_size() != picture.get_size():
            window = pygame.display.set_mode(picture.get_size())
        pygame.display.set_caption(scene.title)
        window.blit(picture, (0, 0))
        pygame.event.pump()
        pygame.display.flip()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._windowed and (pygame := _started_pygame()):
            pygame.display.quit()
        self._windowed = None


def _started_pygame() -> Any:
    """pygame with its display ready, or None if it is not installed or finds no screen."""
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    try:
        import pygame

        pygame.display.init()
    except (ImportError, RuntimeError):  # pygame.error is a RuntimeError
        return None
    # With no screen SDL falls back, in silence, on a driver that shows nothing.
    blind = pygame.display.get_driver() in ("offscreen", "dummy")
    return None if blind and "SDL_VIDEODRIVER" not in os.environ else pygame
