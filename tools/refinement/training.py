"""Fitting the network's weights with PyTorch, choosing among them on held-out places, and writing them."""

from __future__ import annotations

import copy
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from rbfpu_gis.core.refinement import network
from rbfpu_gis.core.refinement.levels import error, shift

from .examples import Map

#: The examples in a batch, and the nodes along the side of each.
BATCH, NODES = 8, 64
#: The learning rates of Muon, for the inner layers' kernels, and of AdamW, for the rest.
RATES = (0.003, 0.002)
#: Fractions of the steps, and the factors on those rates there.
SCHEDULE = ((0, 0.8, 1), (1, 1 / 3, 0))
#: The decay of the kernels' weights, per unit of learning rate. There is little terrain, so it must not be memorised.
DECAY = 0.1
#: The corrected ground should still fall where the surface does, by at least this fraction. That keeps out new pits.
MIN_FALL = 0.15
#: The weights in the loss of falling short of that, and of the error map's misfit, beside the relative squared error.
FALL_WEIGHT, ERROR_WEIGHT = 2.0, 0.1
#: The number of steps after which the weights are scored, and the state is saved.
STEPS_PER_SAVE = 1000

Batch = dict[str, torch.Tensor]


class Model(torch.nn.Module):
    """The `network.Operations` in PyTorch. Kernels are kept as matrices, which Muon needs."""

    def __init__(self) -> None:
        super().__init__()
        self.kernels, self.biases = torch.nn.ParameterDict(), torch.nn.ParameterDict()
        for name, (outputs, inputs, side) in network.LAYERS.items():
            spread = (0.05 if name == "fields" else 1) / (side * inputs**0.5)
            self.kernels[name] = spread * torch.randn(outputs, side * side * inputs)
            self.biases[name] = torch.zeros(outputs)

    def layer(self, name: str, x: torch.Tensor) -> torch.Tensor:
        outputs, inputs, side = network.LAYERS[name]
        kernel = self.kernels[name].view(outputs, side, side, inputs).permute(0, 3, 1, 2)
        return functional.conv2d(x, kernel, self.biases[name], stride=2 if side == 2 else 1, padding=int(side == 3))

    def rectified(self, x: torch.Tensor) -> torch.Tensor:
        return x.relu_()

    def doubled(self, x: torch.Tensor) -> torch.Tensor:
        return functional.interpolate(x, scale_factor=2, mode="bilinear")

    def forward(self, batch: Batch) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the corrected heights, and their standard errors."""
        with torch.autocast("cpu", torch.bfloat16):
            raw = network.u_net(batch["features"].contiguous(memory_format=torch.channels_last), self)
        fields = network.bounded(raw.float().transpose(0, 1).contiguous(), torch)
        lift, steepening, *errors = (batch["down"] @ field @ batch["across"].mT for field in fields)
        moved = shift(batch["place"], batch["fade"] * lift, batch["fade"] * steepening, torch)
        return batch["surface"] + batch["size"] * moved, batch["size"] * error(batch["place"], *errors, torch)

    def weights(self) -> dict[str, np.ndarray]:
        """Return the weights as `network.Network` takes them."""
        layers = {name: torch.column_stack([self.kernels[name], self.biases[name]]) for name in network.LAYERS}
        return {name: weights.detach().numpy().astype(np.float16) for name, weights in layers.items()}


def batch_of(maps: Sequence[Map], nodes: int, rng: np.random.Generator) -> Batch:
    examples = [each.example(nodes, rng) for each in maps]
    return {name: torch.from_numpy(np.stack([each[name] for each in examples])) for name in examples[0]}


def loss_of(model: Model, batch: Batch) -> torch.Tensor:
    """Return the squared error relative to each map's own, plus the penalty on pits and Laplace's log-likelihood."""
    z, sigma = model(batch)
    miss, known = z - batch["truth"], batch["known"]
    misfit = miss.detach().abs() * 2**0.5 / sigma + sigma.log()
    before, after = _slopes(batch["surface"]), _slopes(z)
    steepness = torch.hypot(*before) + 1e-6
    fall = (before[0] * after[0] + before[1] * after[1]) / steepness
    shortfall = (MIN_FALL * steepness - fall).relu() * (known[:, 1:, 1:] * known[:, :-1, :-1] / batch["scale"])
    return (known * ((miss / batch["scale"]) ** 2 + ERROR_WEIGHT * misfit)).mean() + FALL_WEIGHT * shortfall.mean()


def _slopes(z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the slopes along the two diagonals of each square of four places."""
    return (z[:, 1:, 1:] - z[:, :-1, :-1]) / 2**0.5, (z[:, 1:, :-1] - z[:, :-1, 1:]) / 2**0.5


@torch.no_grad()
def score(model: Model, batches: Sequence[Batch]) -> tuple[float, float, float]:
    """Return the geometric mean and the worst of the RMSEs over the unrefined, and the share within 1.96 sigma."""
    ratios, covered = [], []
    for batch in batches:
        (z, sigma), known = model(batch), batch["known"]
        after, before = ((known * (each - batch["truth"]) ** 2).sum((1, 2)) for each in (z, batch["surface"]))
        ratios.append((after / before).sqrt())
        covered.append(((z - batch["truth"]).abs() <= 1.96 * sigma)[known > 0])
    ratio = torch.cat(ratios)
    return float(ratio.log().mean().exp()), float(ratio.max()), float(torch.cat(covered).float().mean())


def train(
    training: Sequence[dict], held_out: Sequence[dict], steps: int, seed: int, state: Path, output: Path | None
) -> None:
    """Train for so many `steps`, resuming from the file `state`. Write the weights that score best on `held_out`."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    maps, rng, model = [Map(arrays) for arrays in training], np.random.default_rng(seed), Model()
    checks = [batch_of([Map(arrays) for arrays in held_out[start::10]], 96, rng) for start in range(10)]
    inner = [kernel for name, kernel in model.kernels.items() if name != "fields"]
    optimisers = [
        torch.optim.Muon(inner, RATES[0], weight_decay=DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW([model.kernels["fields"], *model.biases.values()], RATES[1], weight_decay=0),
    ]
    parts, done, best = [model, *optimisers], 0, (np.inf, copy.deepcopy(model.state_dict()))
    if state.exists():
        saved, done, best = torch.load(state)
        for part, values in zip(parts, saved, strict=True):
            part.load_state_dict(values)
    start = time.process_time()
    for step in range(done + 1, steps + 1):
        rng = np.random.default_rng([seed, step])
        model.zero_grad()
        loss_of(model, batch_of([maps[k] for k in rng.integers(len(maps), size=BATCH)], NODES, rng)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimiser, rate in zip(optimisers, RATES, strict=True):
            optimiser.param_groups[0]["lr"] = rate * min(step / 100, float(np.interp((step - 1) / steps, *SCHEDULE)))
            optimiser.step()
        if step % STEPS_PER_SAVE == 0 or step == steps:
            mean, worst, covered = score(model, checks)
            if mean < best[0]:
                best = (mean, copy.deepcopy(model.state_dict()))
            torch.save(([part.state_dict() for part in parts], step, best), state.with_suffix(".unfinished"))
            state.with_suffix(".unfinished").replace(state)
            seconds = time.process_time() - start
            print(
                f"step {step}, {seconds:.0f} s: held-out RMSE {mean:.4f}, worst {worst:.3f}, {covered:.1%} covered",
                flush=True,
            )
    model.load_state_dict(best[1])
    np.savez_compressed(output or Path(network.__file__).with_name(network.WEIGHTS), **model.weights())
