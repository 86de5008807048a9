"""Rows from torch datasets and loaders.

The guarantee needs each row to be counted once, and to depend on no other row. So a loader is never
iterated: its sampler only says which rows there are, and those are read from its dataset.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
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
    """Return the covariates, the response and each row's site. They are float64, on their own device."""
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
        if type(loader).__iter__ is not DataLoader.__iter__:
            raise InputError(
                f"site {name!r} has a loader with its own __iter__, which could mix rows: pass its dataset"
            )
        indices, in_lists = _indices(loader)
        origins = {_origin(loader.dataset, index) for index in indices}
        sampler = getattr(_sampler(loader), "sampler", loader.sampler)
        if len(origins) < len(indices) or origins & seen or getattr(sampler, "replacement", False):
            raise InputError(f"site {name!r} repeats rows, its own or another site's, which would break the guarantee")
        seen |= origins
        parts.append(_read(name, loader, indices, in_lists))
        for first, second in zip(parts[-1], _read(name, loader, indices, in_lists), strict=True):
            if not torch.allclose(first, second, rtol=0, atol=0, equal_nan=True):
                raise InputError(
                    f"site {name!r} gives other rows each time that it is read: turn off random transforms"
                )
    if len({(x.shape[1:], y.shape[1:], x.device) for x, y in parts}) > 1:
        raise InputError("the sites' rows differ in their number of columns or in their device")
    x, y = (torch.cat(tensors) for tensors in zip(*parts, strict=True))
    return x, y, np.repeat(list(sources), [len(part) for part, _ in parts])


def _sampler(loader: Any) -> Any:
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def _indices(loader: Any) -> tuple[list[int], bool]:
    """Return the rows that one pass would visit, a last short batch included, and whether it asks in lists.

    A loader without a batch size gives the dataset whatever its sampler yields.
    """
    from torch.utils.data import BatchSampler

    sampler = _sampler(loader)
    batched = type(sampler) is BatchSampler
    items = list(islice(sampler.sampler if batched else sampler, len(loader.dataset) + 1))
    return sorted(index for item in items for index in np.ravel(item).tolist()), batched or any(map(np.ndim, items))


def _origin(dataset: Any, index: int) -> tuple[int, int]:
    """Follow torch's wrappers down to the object that holds a row, and its place there."""
    from torch import Tensor
    from torch.utils.data import ConcatDataset, StackDataset, Subset, TensorDataset

    index %= len(dataset)
    if isinstance(dataset, Subset):
        return _origin(dataset.dataset, int(dataset.indices[index]))
    if isinstance(dataset, ConcatDataset):
        part = int(np.searchsorted(dataset.cumulative_sizes, index, "right"))
        return _origin(dataset.datasets[part], index - [0, *dataset.cumulative_sizes][part])
    if isinstance(dataset, StackDataset):
        parts = dataset.datasets
        return _origin(next(iter(parts.values() if isinstance(parts, dict) else parts)), index)
    if isinstance(dataset, TensorDataset) and dataset.tensors[0].numel():
        return _origin(dataset.tensors[0], index)
    if isinstance(dataset, Tensor) and dataset.numel():  # slices of one tensor or array may overlap
        return 0, dataset.data_ptr() + index * dataset.stride(0) * dataset.element_size()
    if isinstance(dataset, np.ndarray) and dataset.size:
        return 0, dataset.ctypes.data + index * dataset.strides[0]
    return id(dataset), index


def _read(name: str, loader: Any, indices: list[int], in_lists: bool) -> tuple[Tensor, Tensor]:
    """Read (x, y) pairs. Each is fetched, collated and made float64 alone, so that no row meets another."""
    import torch
    from torch.utils.data import default_collate, default_convert

    if not indices:
        raise InputError(f"there are no rows at site {name!r}")
    dataset, own = loader.dataset, loader.collate_fn not in (default_collate, default_convert)
    fetch = getattr(dataset, "__getitems__", None) or (lambda batch: [dataset[index] for index in batch])
    not_pairs = InputError(f"site {name!r} must give (x, y) pairs of numbers, all of one shape")
    pairs = []
    for index in indices:
        if loader.batch_sampler is not None:
            item, is_batch = fetch([index]) if own else fetch([index])[0], own
        else:
            item, is_batch = dataset[[index] if in_lists else index], in_lists
        try:
            x, y = map(_float64, loader.collate_fn(item) if own else item)
            if is_batch and not len(x) == len(y) == 1:
                raise InputError(f"site {name!r} has a collate function that adds or drops rows")
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError, OverflowError):  # their text may quote a value
            raise not_pairs from None
        pairs.append((x[0], y[0]) if is_batch else (x, y))
    if len({(x.shape, y.shape, x.device, y.device) for x, y in pairs}) > 1:
        raise not_pairs
    return torch.stack([x for x, _ in pairs]), torch.stack([y for _, y in pairs])


@np.errstate(all="ignore")
def _float64(value: Any) -> Tensor:
    """Return a copy, since a dataset may fill one buffer for every row."""
    import torch

    if isinstance(value, list | tuple):
        parts = [_float64(part) for part in value]
        wrapped = isinstance(value, tuple) and len(parts) == 1 and parts[0].ndim  # as a TensorDataset gives its rows
        return parts[0] if wrapped else torch.stack(parts)
    if isinstance(value, torch.Tensor) and not value.is_complex():
        return value.detach().to(torch.float64, copy=True)
    if isinstance(value, torch.Tensor) or (array := np.asanyarray(value)).dtype.kind not in "biuf":
        raise TypeError
    return torch.from_numpy(np.ma.filled(array.astype(np.float64), np.nan))
