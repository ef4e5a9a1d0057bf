"""One table of headings and one list of truth values serve models, logs and policies."""

import numpy as np
import pytest

import mdp_envs
from mdp_envs.formats.csv.columns import SCHEMA as MODEL
from mdp_envs.internal import vocabulary
from mdp_envs.internal.csv import find_columns
from mdp_envs.internal.csv.header import _key
from planners.cli.policy_file.columns import _SCHEMA as POLICY
from planners.cli.policy_file.incumbent import read_incumbent
from planners.offline.columns import SCHEMA as LOG
from planners.offline.log import read_log


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "table.csv").write_text(text, encoding=encoding)
        return path

    return write


def as_logs(columns, file):
    """The columns as a dict, as records and as a file."""
    rows = [columns, *zip(*columns.values(), strict=True)]
    records = np.rec.fromarrays(list(columns.values()), names=list(columns))
    return columns, records, file("".join(",".join(map(str, row)) + "\n" for row in rows))


def read_as(schema, header):
    cells = header.split(",")
    return {name: cells[i] for name, i in find_columns(cells, schema, "here", []).items()}


@pytest.mark.parametrize("state", ["zustand", "obs", "idstate", "from", "states", "s_t"])
def test_a_heading_works_in_every_kind_of_table(state, file, monkeypatch):
    added = [*vocabulary.ALIASES["state"], vocabulary._alias("zustand")]
    monkeypatch.setitem(vocabulary.ALIASES, "state", added)
    path = file(f"{state},action,next_state,probability,reward\nu,go,v,1,2\nv,go,u,1,3\n")
    assert mdp_envs.load(path).state_names == ("u", "v")
    columns = {state: ["u", "v"], "action": [0, 0], "reward": [2, 3], "next_state": ["v", "u"]}
    for log in as_logs(columns, file):
        assert read_log(log).states == ["u", "v"]
    assert read_incumbent(file(f"{state},action\nu,go\n"), None, None) == {"u": {"go": 1}}


def test_a_new_alias_of_an_optional_column_works_in_a_complete_table(monkeypatch):
    added = [*vocabulary.ALIASES["terminated"], vocabulary._alias("over")]
    monkeypatch.setitem(vocabulary.ALIASES, "terminated", added)
    assert read_as(MODEL, "s,a,to,p,r,over")["terminated"] == "over"
    assert read_as(LOG, "s,a,r,over")["terminated"] == "over"


@pytest.mark.parametrize(
    ("schema", "header", "ignored"),
    [
        (MODEL, "state,a,to,p,r", "obs,observation,states,next_obs,terminals"),
        (LOG, "state,a,r", "obs,from,to,target,c,payoff"),
        (POLICY, "state,a", "obs,states,actions,p,to,next_obs"),
        (MODEL, "s,a,s',p,r", "act,state',rew,obs"),
        (LOG, "obs,act,state',rew", "s,a,s',r"),
        (POLICY, "s,a", "obs,act"),
    ],
)
def test_a_complete_table_ignores_the_columns_that_it_did_in_0_2_0(schema, header, ignored):
    for both in (f"{header},{ignored}", f"{ignored},{header}"):
        assert read_as(schema, both) == read_as(schema, header)


def test_a_table_that_borrows_takes_its_optional_columns_too():
    assert read_as(LOG, "idstatefrom,idaction,idstateto,reward")["next_state"] == "idstateto"
    assert read_as(MODEL, "obs,a,next_obs,p,r,terminals")["terminated"] == "terminals"
    assert read_as(LOG, "from,a,r,done")["done"] == "done"


@pytest.mark.parametrize("header", ["source,a,r", "s,policy,r", "s,a,c", "s,a,expected reward"])
def test_a_word_with_other_meanings_is_not_borrowed(header):
    with pytest.raises(ValueError, match="has no column"):
        read_as(LOG, header)
    assert "next_state" not in read_as(LOG, "from,a,r,target")


@pytest.mark.parametrize("header", ["state,obs,a,next_obs,p,r", "obs,obs,a,to,p,r"])
def test_a_table_that_borrows_may_not_have_a_column_twice(header):
    with pytest.raises(ValueError, match="the column state is there twice"):
        read_as(MODEL, header)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_borrowed_headings_above_the_usual_ones_are_a_title(encoding, file):
    borrowed, row = "obs,a,next_obs,p,r\n", "u,go,u,1,2\n"
    for text in (f"{borrowed}s,a,to,p,r\n{row}", borrowed + row, f"A title\n{borrowed}{row}"):
        assert mdp_envs.load(file(text, encoding)).r.tolist() == [[2]]


@pytest.mark.parametrize("schema", [MODEL, LOG, POLICY])
def test_no_heading_means_two_columns(schema):
    meanings = {_key(name): name for name in schema.columns}
    for name in schema.columns:
        for aliases in vocabulary.ALIASES.get(name, ()):
            if aliases.lent or schema.kind in aliases.usual_in:
                assert {meanings.setdefault(_key(x), name) for x in aliases.headings} == {name}


@pytest.mark.parametrize("words", [("F", "T"), ("no", " Yes"), ("NA", "x"), ("FALSCH", "WAHR")])
def test_truth_values_are_the_same_in_files_dicts_and_records(words, file):
    columns = {"s": [0, 1], "a": [0, 0], "r": [1, 1], "sp": [1, 2], "terminated": list(words)}
    for log in as_logs(columns, file):
        assert read_log(log).terminated.tolist() == [False, True]
    with pytest.raises(ValueError, match="row 1: terminated is 'maybe'"):
        read_log(columns | {"terminated": ["F", "maybe"]})
