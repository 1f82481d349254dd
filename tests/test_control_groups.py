"""The default threads and the memory limit, on mock copies of /proc and /sys."""

import os

import pytest

from jax_diffmpc.native import core

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
MIB = 1 << 20


def mount(top, point, kind, options="rw"):
    return f"30 25 0:26 {top} /sys/fs/{point} rw,nosuid shared:9 - {kind} cgroup {options}\n"


def limits(root, groups, mounts, files):
    """The cores and the MiB of scratch memory, which is half of what the process may have."""
    texts = {f"sys/fs/{name}": text for name, text in files.items()}
    mounts = "22 1 8:1 / / rw - ext4 /dev/root rw\n" + mounts
    for name, text in (texts | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return core.usable_cores(str(root)), core.scratch_limit(str(root)) / MIB


def unlimited():
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return len(os.sched_getaffinity(0)), memory // 2 / MIB


@pytest.mark.parametrize("level", ["cgroup", "cgroup/pod", "cgroup/pod/job"])
def test_the_tightest_limit_of_any_level(tmp_path, level):
    files = {
        "cgroup/pod/cpu.max": "max 100000",
        "cgroup/pod/memory.max": "max",
        "cgroup/pod/job/cpu.max": "6400000 100000",
        "cgroup/pod/job/memory.max": 400 * MIB,
        "cgroup/other/memory.max": MIB,
        f"{level}/cpu.max": "30000 100000",
        f"{level}/memory.max": 100 * MIB,
    }
    assert limits(tmp_path, "0::/pod/job", mount("/", "cgroup", "cgroup2"), files) == (1, 50)


def test_a_quota_is_rounded_up(tmp_path):
    files = {"cgroup/cpu.max": "75000 50000"}
    cores, _ = limits(tmp_path, "0::/", mount("/", "cgroup", "cgroup2"), files)
    assert cores == min(2, unlimited()[0])


def test_version_1_in_a_container_that_sees_only_its_own_group(tmp_path):
    groups = "5:cpuset:/other\n4:cpu,cpuacct:/docker/a/job\n3:memory:/docker/a/job\n0::/"
    mounts = mount("/docker/a", "cgroup/cpu,cpuacct", "cgroup", "rw,cpu,cpuacct")
    mounts += mount("/docker/a", "cgroup/memory", "cgroup", "rw,memory")
    files = {
        "cgroup/cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cgroup/cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": 100000,
        "cgroup/cpu,cpuacct/job/cpu.cfs_period_us": 100000,
        "cgroup/memory/memory.limit_in_bytes": 9223372036854771712,
        "cgroup/memory/job/memory.limit_in_bytes": 64 * MIB,
    }
    assert limits(tmp_path, groups, mounts, files) == (1, 32)


@pytest.mark.parametrize("text", ["max 100000", "", "0 0", "junk"])
def test_no_limit(tmp_path, text):
    files = {"cgroup/cpu.max": text, "cgroup/memory.max": text}
    assert limits(tmp_path, "0::/", mount("/", "cgroup", "cgroup2"), files) == unlimited()
