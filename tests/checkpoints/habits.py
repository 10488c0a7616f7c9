"""Everyday ways of saving a network. Each takes the network and a path, and may make a folder there."""

import argparse
import collections
import copy
import datetime
import functools
import json
import pathlib
import random

import numpy as np
import safetensors.torch
import torch
from omegaconf import OmegaConf
from torch import nn

from tests.checkpoints.trained import Activation, Config, Snapshot


def saving(contents, **options):
    return lambda network, path: torch.save(contents(network), path, **options)


def beside(extras, **options):
    return saving(lambda network: {"model": network.state_dict(), "extras": extras()}, **options)


def numpy_values():
    return [np.float64(0.9), np.float32(0.1), np.int64(3), np.eye(3), np.array(["a", None]), np.zeros(0), np.int16]


def random_states():
    return [random.getstate(), np.random.get_state(), np.random.default_rng(0), torch.get_rng_state()]


def containers():
    history = collections.defaultdict(list, loss=[0.5])
    history["itself"] = history
    return [history, collections.Counter("ab"), collections.deque([1, 2], 5), {1, 2}, frozenset("a"), range(3), b"\xff"]


def arguments():
    paths = [pathlib.Path("data"), pathlib.PureWindowsPath("C:/data")]
    return argparse.Namespace(paths=paths, device=torch.device("cpu"), dtype=torch.half, when=datetime.date(2024, 1, 1))


def hydra_config():
    config = OmegaConf.create({"rate": 16000, "model": {"_target_": "mine.Net", "sizes": [1, 2], "rate": "${rate}"}})
    return [config, config.model, OmegaConf.structured(Config)]


def own_classes():
    return [Config(), Config.Nested(), {Activation.RELU: 1}, functools.partial(torch.optim.Adam, lr=0.1), nn.ReLU]


def odd_tensors():
    return [torch.eye(2).to_sparse(), torch.empty(2, device="meta"), torch.empty(0, 3), torch.ones(2) * 1j]


def everything():
    kinds = (numpy_values, random_states, containers, arguments, hydra_config, own_classes, odd_tensors)
    return [kind() for kind in kinds]


def optimiser_state(network):
    parameters = list(copy.deepcopy(network).parameters())
    optimiser = torch.optim.Adam(parameters)
    sum(parameter.sum() for parameter in parameters).backward()
    optimiser.step()
    return optimiser.state_dict()


def lightning(network):
    module = nn.ModuleDict({"net": network, "criterion": nn.CrossEntropyLoss(weight=torch.ones(5))})
    return {
        "global_step": 10,
        "state_dict": module.state_dict(),
        "optimizer_states": [optimiser_state(network)],
        "callbacks": {"ModelCheckpoint{'monitor': 'val.loss'}": {"best_model_score": torch.tensor(0.5)}},
        "hyper_parameters": {"config": hydra_config(), "activation": nn.PReLU()},
    }


def with_a_loss_inside(network):
    network = copy.deepcopy(network)
    network.objective = nn.BCEWithLogitsLoss(pos_weight=torch.ones(5))
    return network.state_dict()


def with_wrapped_layers(network):
    network = copy.deepcopy(network)
    for name, layer in network.named_children():
        setattr(network, name, nn.DataParallel(layer))
    return network.state_dict()


def one_safetensors_file(network, path):
    safetensors.torch.save_file(network.state_dict(), path)


def model_folder(file, write, shards=1):
    def save(network, folder):
        folder.mkdir()
        (folder / "config.json").write_text("{}")
        tensors = network.state_dict()
        if shards == 1:
            return write(tensors, folder / file)
        places = {name: file.replace(".", f"-{n % shards + 1:05}-of-{shards:05}.") for n, name in enumerate(tensors)}
        for shard in set(places.values()):
            write({name: tensors[name] for name in tensors if places[name] == shard}, folder / shard)
        (folder / f"{file}.index.json").write_text(json.dumps({"metadata": {}, "weight_map": places}, indent=2))

    return save


HABITS = {
    "state dict": saving(lambda network: network.state_dict()),
    "parameters as such": saving(lambda network: network.state_dict(keep_vars=True)),
    "numpy": beside(numpy_values),
    "random states": beside(random_states),
    "containers": beside(containers),
    "argparse": beside(arguments),
    "hydra": beside(hydra_config),
    "own classes": beside(own_classes),
    "odd tensors": beside(odd_tensors),
    "legacy format": beside(everything, _use_new_zipfile_serialization=False),
    "pickle protocol 5": beside(everything, pickle_protocol=5),
    "lightning": saving(lightning),
    "optimiser among the weights": saving(lambda network: {**network.state_dict(), "opt": optimiser_state(network)}),
    "deep key": saving(lambda network: {"run": {3: [None, {"best.so.far": network.state_dict()}]}}),
    "tuple": saving(lambda network: (network.state_dict(), optimiser_state(network), 7)),
    "named tuple": saving(lambda network: Snapshot(7, network.state_dict())),
    "dataclass": saving(lambda network: Config(weights=network.state_dict())),
    "defaultdict": saving(lambda network: collections.defaultdict(dict, weights=network.state_dict())),
    "DataParallel": saving(lambda network: nn.DataParallel(network).state_dict()),
    "compiled in DDP": saving(lambda network: network.state_dict(prefix="module._orig_mod.")),
    "wrapped layers": saving(with_wrapped_layers),
    "a loss inside": saving(with_a_loss_inside),
    "SWA": saving(lambda network: torch.optim.swa_utils.AveragedModel(network).state_dict()),
    "safetensors": one_safetensors_file,
    "folder of safetensors": model_folder("model.safetensors", safetensors.torch.save_file),
    "folder of safetensors shards": model_folder("model.safetensors", safetensors.torch.save_file, shards=3),
    "folder of bin": model_folder("pytorch_model.bin", torch.save),
    "folder of bin shards": model_folder("pytorch_model.bin", torch.save, shards=2),
}
