"""Spread the units over devices and hosts. JAX partitions the compiled programs; this only places their inputs."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from twoway_jax.errors import Refusal, TwowayError

DeviceChoice = int | str | Sequence[Any] | None


def _chosen(choice: DeviceChoice) -> list[Any]:
    if isinstance(choice, str):
        try:
            return jax.devices(None if choice == "all" else choice)
        except RuntimeError as error:
            raise TwowayError(
                f"There is no {choice!r} device here: JAX sees {jax.devices()}. A GPU needs the package's `cuda` extra."
            ) from error
    if isinstance(choice, Integral) and not isinstance(choice, bool) and int(choice) > 0:
        if int(choice) > len(present := jax.devices()):
            raise TwowayError(
                f"`devices` asks for {choice}, but JAX sees {len(present)}: {present}. "
                f"To split a CPU, set JAX_NUM_CPU_DEVICES={choice} before Python starts."
            )
        return present[: int(choice)]
    if isinstance(choice, Sequence) and choice and all(isinstance(device, jax.Device) for device in choice):
        return list(dict.fromkeys(choice))
    raise TwowayError(f"`devices` must be a count, 'all', 'cpu', 'gpu' or a list of JAX devices, not {choice!r}.")


SPREAD_OVER_HOSTS = "it needs all the units in one process, and they are spread over hosts"


@dataclass(frozen=True)
class Devices:
    """Where a panel lives. With no mesh it is JAX's default device, and every method here does nothing."""

    mesh: Mesh | None = None

    @classmethod
    def of(cls, choice: DeviceChoice) -> "Devices":
        """The devices that the option `devices` names."""
        if choice is None:
            return cls()
        devices = sorted(_chosen(choice), key=lambda device: (device.process_index, device.id))
        per_process = np.bincount([device.process_index for device in devices], minlength=jax.process_count())
        n_here = per_process[jax.process_index()]
        if n_here < len(devices) and np.any(per_process != n_here):
            raise TwowayError("Across hosts, every process must give the same number of devices: use devices='all'.")
        return cls(Mesh(np.array(devices), ("units",)))

    @property
    def n_local(self) -> int:
        """The number of this host's devices."""
        return 1 if self.mesh is None else len(self.mesh.local_devices)

    @property
    def n_hosts(self) -> int:
        """The number of processes that share the panel."""
        return 1 if self.mesh is None else self.mesh.size // self.n_local

    def from_each_host(self, values: Any) -> np.ndarray:
        """Every host's array, stacked. All hosts must make this call."""
        if self.n_hosts == 1:
            return np.asarray(values)[None]
        from jax.experimental.multihost_utils import process_allgather

        with jax.enable_x64(True):
            return np.asarray(process_allgather(np.asarray(values)))

    def total(self, values: Any) -> np.ndarray:
        """The sum of the values over all hosts."""
        return self.from_each_host(values).sum(0)

    def put(self, values: np.ndarray, by_unit: bool = True) -> Array:
        """This host's array on the devices: its last axis split among them, or else a whole copy on each."""
        if self.mesh is None:
            return jax.device_put(values, may_alias=True)
        parts = (*[None] * (values.ndim - 1), "units") if by_unit else ()
        return jax.make_array_from_process_local_data(NamedSharding(self.mesh, PartitionSpec(*parts)), values)

    def own_part(self, values: Any) -> np.ndarray:
        """This host's share of an array whose last axis runs over all hosts' units."""
        if self.n_hosts == 1:
            return np.asarray(values)
        if not isinstance(values, Array) or values.is_fully_replicated:
            return np.split(np.asarray(values), self.n_hosts, axis=-1)[jax.process_index()]
        shards = sorted(values.addressable_shards, key=lambda shard: shard.index[-1].start)
        return np.concatenate([shard.data for shard in shards], axis=-1)

    def one_host_only(self, what: str) -> None:
        """Refuse, across hosts, what needs all rows in one place."""
        if self.n_hosts > 1:
            raise Refusal(f"{what} does not work across hosts", SPREAD_OVER_HOSTS, "Fit in one process.")

    def check_same(self, what: str, value: object) -> None:
        """Refuse a value that differs between the hosts."""
        digest = np.frombuffer(hashlib.sha256(repr(value).encode()).digest(), np.uint8)
        if np.any(self.from_each_host(digest) != digest):
            raise TwowayError(f"The hosts differ in {what}, which they must share. This one has {value!r:.200}.")


ONE_DEVICE = Devices()
