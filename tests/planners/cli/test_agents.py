"""``compare`` and ``experiment``."""

import csv
import os
import signal
from pathlib import Path

import gymnasium as gym
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN

import mdp_envs
import planners
from planners.experiments.run import Job
from planners.sb3 import load_agent


@pytest.fixture
def agent(run):
    model = DQN("MlpPolicy", "RiverSwim-v0", gamma=0.9, buffer_size=10, seed=0)
    model.save("agent.zip")
    return model


def test_compare_finds_the_algorithm_and_the_agents_own_discount(run, agent):
    found = run("compare RiverSwim-v0 agent.zip --json").json
    actions = agent.predict(list(range(6)), deterministic=True)[0]
    value = planners.evaluate("RiverSwim-v0", actions, gamma=0.9).start_value
    assert (found["algorithm"], found["gamma"]) == ("DQN", 0.9)
    assert found["deterministic"] is True
    assert run("compare RiverSwim-v0 agent.zip --json --sample").json["deterministic"] is False
    assert found["value"] == pytest.approx(value)
    assert found["optimal_value"] == pytest.approx(10 * 0.9**5 - 0.1 * (1 - 0.9**5))
    assert sum(mistake["loss"] for mistake in found["mistakes"]) == pytest.approx(found["gap"])


def test_compare_takes_a_file_an_objective_and_a_figure(run, agent):
    mdp_envs.save(gym.make("RiverSwim-v0").unwrapped.mdp, "river.csv")
    status, out, err = run("compare river.csv agent --average --time-limit 7 --plot gap.png")
    assert (status, err) == (0, "")
    assert "average reward" in out and "7 steps" in out
    assert Path("gap.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare Queue-v0 agent.zip", "21"),
        ("compare agent.zip RiverSwim-v0", "model comes first"),
        ("compare RiverSwim-v0 absent.zip", "no saved agent"),
        ("compare RiverSwim-v0 .", "such as agent.zip"),
        ("compare Queue-v0 agent.zip --set capacity=5,arrival=0.5", "Repeat --set"),
        ("compare RiverSwim-v0 agent.zip --algorithm PPO", "saved by DQN"),
        ("experiment Queue-v0 --agent SAC --steps 9 --out x", "Choose one of"),
        ("experiment Queue-v0 --agent A2C --agent-set DQN.tau=1 --steps 9 --out x", "names DQN"),
        ("experiment Queue-v0 --agent A2C --out x", "--steps"),
    ],
)
def test_bad_input_gets_a_plain_line_or_two(line, message, run, agent):
    status, out, err = run(line)
    assert status != 0 and out == ""
    assert message in err and len(err.splitlines()) <= 2


def test_an_experiment_runs_resumes_and_keeps_its_folder_to_itself(run):
    mdp_envs.save(gym.make("Forest-v0").unwrapped.mdp, "forest.npz")
    line = (
        "experiment RiverSwim-v0 forest.npz --agent A2C --agent-set a2c.n_steps=4 --seeds 2 "
        "--evaluations 2 --gamma 0.9 --n-jobs 1 --out runs --json --steps"
    )
    first = run(f"{line} 8 --plot runs/curves.png").json
    assert [(row["env"], row["seeds"]) for row in first["summary"]] == [
        ("RiverSwim-v0", 2),
        ("forest.npz", 2),
    ]
    assert first["summary"][1]["optimal_value"] == pytest.approx(26.244)
    with open("runs/curves.csv", encoding="utf-8-sig") as file:
        assert {row["step"] for row in csv.DictReader(file)} == {"0", "4", "8"}
    assert Path("runs/curves.png").is_file()
    assert run(f"{line} 8").json == first
    assert run(f"{line} 12").status == 1


def test_a_failed_run_is_reported_with_a_failing_status(run):
    line = "experiment Forest-v0 --agent PPO --agent-set batch_size=1 --seeds 1 --steps 4 --out x"
    status, out, _ = run(line)
    assert status == 1 and "Failed: PPO on Forest-v0" in out


def test_a_normalised_run_is_judged_again_from_its_saved_statistics(run):
    model = "Queue-v0 --set capacity=3 --observation coordinates --sample --json"
    line = f"experiment {model} --agent A2C --seeds 1 --steps 20 --evaluations 1 --out runs"
    (row,) = run(f"{line} --n-envs 2 --vec-normalize all --reward-scale 0.1").json["summary"]
    (agent,), (statistics,) = Path().glob("runs/runs/*.zip"), Path().glob("runs/runs/*.pkl")
    refusal = run(f"compare {model} {agent}").err
    assert f"--statistics {statistics}" in refusal and "pickle" in refusal
    assert run(f"compare {model} {agent} --statistics {statistics}").json["value"] == row["value"]
    assert "holds no statistics" in run(f"compare {model} {agent} --statistics {agent}").err


def test_flags_override_the_tuned_settings(run):
    line = "experiment Forest-v0 --agent DQN --tuned --n-envs 2 --agent-set batch_size=8"
    assert run(f"{line} --seeds 1 --steps 8 --evaluations 1 --out runs").status == 0
    model = load_agent(next(Path().glob("runs/runs/*.zip")))
    assert (model.n_envs, model.batch_size, model.reward_scale) == (2, 8, 0.01)


def test_a_class_is_trained_in_and_judged(run):
    model = "tests.support.training:Doors --set hidden=true"
    trained = run(f"experiment {model} --agent A2C --seeds 1 --steps 5 --evaluations 1 --out runs")
    assert trained.status == 0 and "upper bound" in trained.out
    assert "upper bound" in run(f"compare {model} {next(Path().glob('runs/runs/*.zip'))}").out


def test_a_saved_agent_whose_masks_are_missing_is_warned_of(run):
    env = ActionMasker(gym.make("RiverSwim-v0"), lambda env: [False, True])
    MaskablePPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1).learn(8).save("masked.zip")
    assert "mask" in run("compare RiverSwim-v0 masked.zip").err


def test_sigterm_leaves_the_tables_of_the_runs_that_had_finished(run, monkeypatch):
    def killed(self, train=Job._train):
        return os.kill(os.getpid(), signal.SIGTERM) if self.seed else train(self)

    monkeypatch.setattr(Job, "_train", killed)
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        run("experiment Forest-v0 --agent A2C --seeds 2 --steps 5 --evaluations 1 --out runs")
    assert "\nA2C,Forest-v0,1,5," in Path("runs/summary.csv").read_text()
    assert signal.getsignal(signal.SIGTERM) is before
