"""One server of a cluster. The supervisor runs this module, with its config as the argument."""

import json
import logging
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from hotset_core.errors import HotsetError
from hotset_server.cluster.shares import replica_name, share_of
from hotset_server.config import Settings, load_settings
from hotset_server.transport.addresses import UNIX, is_exposed


@dataclass(frozen=True, slots=True)
class ReplicaConfig:
    """What the supervisor tells a replica, from which it works out its settings."""

    index: int
    replicas: int
    folder: str
    """Private to the cluster's user, so that nobody else has a way round Envoy's TLS."""
    config: str | None
    flags: dict[str, Any]
    http: bool

    @classmethod
    def for_all(
        cls, replicas: int, folder: Path, whole: Settings, config: str | None, flags: dict[str, Any]
    ) -> list[Self]:
        # A replica that restarts reads the file again, but must still fit its peers and Envoy.
        fixed = flags | {"store": whole.store, "behind_proxy": is_exposed(whole)}
        return [
            cls(index, replicas, str(folder), config, fixed, bool(whole.http))
            for index in range(replicas)
        ]

    @property
    def name(self) -> str:
        return replica_name(self.index)

    @property
    def command(self) -> list[str]:
        # -P: the user's own folder may hold a hotset.py, or a random.py.
        return [
            sys.executable,
            "-P",
            "-m",
            "hotset_server.cluster.replica",
            json.dumps(asdict(self)),
        ]

    def file(self, kind: str) -> Path:
        return Path(self.folder, f"{self.index}.{kind}")

    def address(self, protocol: str) -> str:
        return f"{UNIX}{self.file(protocol)}"

    def read_settings(self) -> Settings:
        """Read afresh on each SIGHUP, so that a new limit is divided again."""
        whole = load_settings(self.config, self.flags)
        return replace(
            share_of(whole, self.index, self.replicas),
            listen=self.address("grpc"),
            http=self.address("http") if self.http else None,
            tls_cert=None,
            tls_key=None,
            tls_client_ca=None,
        )


def _sign_logs(name: str) -> None:
    make_record = logging.getLogRecordFactory()

    def signed(*args: Any, **options: Any) -> logging.LogRecord:
        record = make_record(*args, **options)
        record.msg = f"{name}: {record.msg}"
        return record

    logging.setLogRecordFactory(signed)


def _main(replica_config: ReplicaConfig) -> None:
    from hotset_server.app import serve

    _sign_logs(replica_config.name)
    try:
        serve(replica_config.read_settings)
    except (HotsetError, OSError) as error:
        # The supervisor says it once, where every replica would say the same.
        replica_config.file("error").write_text(str(error), "utf-8", "backslashreplace")
        sys.exit(1)


if __name__ == "__main__":
    _main(ReplicaConfig(**json.loads(sys.argv[1])))
