import psutil
import pytest

from hotset_core.sizes import GIB, MIB
from hotset_server.memory.machine import Room, memory_rooms, usable_cores, usable_memory
from hotset_server.memory.watchdog import spare_memory

V2_MOUNT = "30 20 0:26 {visible} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1_MOUNTS = (
    "31 20 0:27 {visible} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "32 20 0:28 {visible} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"
)


def machine(root, membership, mounts, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (
        files | {"proc/self/cgroup": membership, "proc/self/mountinfo": mounts}
    ).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def test_a_v2_limit_on_a_parent_group_binds(tmp_path):
    files = {
        "pod/app/memory.max": "max",
        "pod/app/cpu.max": "max 100000",
        "pod/memory.max": 512 * MIB,
        "pod/memory.current": 500 * MIB,
        "pod/memory.stat": f"anon 1\ninactive_file {300 * MIB}\nactive_file {100 * MIB}",
        "pod/cpu.max": "50000 100000",
    }
    root = machine(tmp_path, "0::/pod/app", V2_MOUNT.format(visible="/"), files)
    assert memory_rooms(root)[1:] == [Room(512 * MIB, 412 * MIB)]
    assert (usable_memory(root), usable_cores(root)) == (512 * MIB, 1)


@pytest.mark.parametrize("hard", ["max", 900 * MIB])
def test_a_v2_group_that_throttles_binds_too(tmp_path, hard):
    files = {"app/memory.max": hard, "app/memory.high": 300 * MIB}
    files |= {"app/memory.current": 100 * MIB, "app/memory.stat": "anon 1"}
    root = machine(tmp_path, "0::/app", V2_MOUNT.format(visible="/"), files)
    assert usable_memory(root) == 300 * MIB
    assert Room(300 * MIB, 200 * MIB) in memory_rooms(root)


@pytest.mark.parametrize(("visible", "folder"), [("/", "docker/abc/"), ("/docker/abc", "")])
def test_a_v1_limit_is_found_from_outside_and_inside_a_container(tmp_path, visible, folder):
    files = {
        f"memory/{folder}memory.limit_in_bytes": 256 * MIB,
        f"memory/{folder}memory.usage_in_bytes": 100 * MIB,
        f"memory/{folder}memory.stat": f"total_inactive_file {20 * MIB}",
        f"cpu,cpuacct/{folder}cpu.cfs_quota_us": 100000,
        f"cpu,cpuacct/{folder}cpu.cfs_period_us": 100000,
    }
    membership = "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc"
    root = machine(tmp_path, membership, V1_MOUNTS.format(visible=visible), files)
    assert memory_rooms(root)[1:] == [Room(256 * MIB, 176 * MIB)]
    assert usable_cores(root) == 1


def test_with_no_limit_or_no_groups_the_host_binds(tmp_path):
    files = {"memory/memory.limit_in_bytes": 2**63 - 4096}
    unlimited = machine(tmp_path / "a", "4:memory:/", V1_MOUNTS.format(visible="/"), files)
    assert (
        usable_memory(unlimited) == usable_memory(tmp_path / "b") == psutil.virtual_memory().total
    )


def test_the_tightest_room_sets_what_is_spare():
    assert spare_memory([Room(64 * GIB, 8 * GIB), Room(1000 * MIB, 30 * MIB)]) == -20 * MIB
