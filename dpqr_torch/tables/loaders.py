"""Rows from torch datasets and loaders.

The guarantee needs each row to be counted once, and to depend on no other row. So a loader is never
iterated: its sampler only says which rows there are, and those are read from its dataset.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from dpqr_torch.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor


def named_sources(data: Any) -> dict[str, Any] | None:
    """Return each site's Dataset or DataLoader, or None if `data` is something else."""
    module = sys.modules.get("torch.utils.data")  # if it is not loaded, nobody has made one
    if module is None:
        return None
    if isinstance(data, Mapping):
        sources = {str(name): source for name, source in data.items()}
    elif isinstance(data, list | tuple):
        sources = {f"site{position}": source for position, source in enumerate(data)}
    else:
        sources = {"all": data}
    ours = sources and all(isinstance(source, module.Dataset | module.DataLoader) for source in sources.values())
    return sources if ours else None


def read_sources(sources: Mapping[str, Any]) -> tuple[Tensor, Tensor, np.ndarray]:
    """Return the covariates, the response and each row's site. The tensors stay on their device."""
    import torch
    from torch.utils.data import DataLoader, IterableDataset

    seen: set[tuple[int, int]] = set()
    parts = []
    for name, source in sources.items():
        loader = source if isinstance(source, DataLoader) else DataLoader(source)
        if isinstance(loader.dataset, IterableDataset):
            raise InputError(
                f"site {name!r} has an IterableDataset, which could repeat rows unseen: index them instead"
            )
        indices = sorted(islice(_indices(loader), len(loader.dataset) + 1))  # type: ignore[arg-type]
        origins = {_origin(loader.dataset, index) for index in indices}
        if len(origins) < len(indices) or origins & seen or getattr(loader.sampler, "replacement", False):
            raise InputError(f"site {name!r} repeats rows, its own or another site's, which would break the guarantee")
        seen |= origins
        parts.append(_read(name, loader, indices))
        for first, second in zip(parts[-1], _read(name, loader, indices), strict=True):
            if not torch.allclose(first, second, rtol=0, atol=0, equal_nan=True):
                raise InputError(
                    f"site {name!r} gives other rows each time that it is read: turn off random transforms"
                )
    if len({(x.shape[1:], x.device) for x, _ in parts}) > 1:
        raise InputError("the sites' rows differ in their number of columns or in their device")
    x, y = (torch.cat(tensors) for tensors in zip(*parts, strict=True))
    return x, y, np.repeat(list(sources), [len(part) for part, _ in parts])


def _indices(loader: Any) -> Iterator[int]:
    """Yield the rows that one pass would visit, a last short batch included."""
    from torch.utils.data import BatchSampler

    batches = loader.batch_sampler
    for item in batches.sampler if type(batches) is BatchSampler else loader.sampler if batches is None else batches:
        yield from np.ravel(item).tolist()


def _origin(dataset: Any, index: int) -> tuple[int, int]:
    """Follow subsets and concatenations down to the object that holds a row, and its place there."""
    from torch.utils.data import ConcatDataset, Subset, TensorDataset

    index %= len(dataset)
    if isinstance(dataset, Subset):
        return _origin(dataset.dataset, int(dataset.indices[index]))
    if isinstance(dataset, ConcatDataset):
        part = int(np.searchsorted(dataset.cumulative_sizes, index, "right"))
        return _origin(dataset.datasets[part], index - [0, *dataset.cumulative_sizes][part])
    if isinstance(dataset, TensorDataset) and (x := dataset.tensors[0]).numel():  # slices of one tensor may overlap
        return 0, x.data_ptr() + index * x.stride(0) * x.element_size()
    return id(dataset), index


def _read(name: str, loader: Any, indices: list[int]) -> tuple[Tensor, Tensor]:
    """Read (x, y) pairs. A collate function of the user's gets one row at a time, so it cannot mix rows."""
    import torch
    from torch.utils.data import default_collate

    if not indices:
        raise InputError(f"there are no rows at site {name!r}")
    items = [loader.dataset[index] for index in indices]
    plain = loader.batch_sampler is None or loader.collate_fn is default_collate
    try:
        batches = [default_collate(items)] if plain else [loader.collate_fn([item]) for item in items]
        x, y = (torch.cat(tensors).detach() for tensors in zip(*batches, strict=True))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"site {name!r} must give (x, y) pairs of numbers, all of one shape") from None
    if not len(x) == len(y) == len(indices):
        raise InputError(f"site {name!r} has a collate function that adds or drops rows")
    return x, y
