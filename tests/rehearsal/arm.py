"""An Orin's CPU under QEMU, with the aarch64 Python and wheels of one JetPack."""

import os
import shlex
import shutil

from tests.rehearsal import arm_pythons
from tests.rehearsal.provisions import PROJECT, attempt, board_packages, cached, install, run

# One processor's entry in an Orin's /proc/cpuinfo: a Cortex-A78AE.
CPUINFO = """\
processor\t: {core}
model name\t: ARMv8 Processor rev 1 (v8l)
BogoMIPS\t: 62.50
Features\t: fp asimd evtstrm aes pmull sha1 sha2 crc32 atomics fphp asimdhp cpuid asimdrdm lrcpc dcpop asimddp
CPU implementer\t: 0x41
CPU architecture: 8
CPU variant\t: 0x0
CPU part\t: 0xd42
CPU revision\t: 1

"""
CLUSTER = 4


class EmulatedBoard:
    """``online`` of ``cores`` are switched on. ``onnxruntime`` names a version to use in place of the pinned one."""

    def __init__(self, folder, jetpack, online, cores, onnxruntime=None):
        self.root, self.python = folder / "root", folder / "python"
        _describe_cpus(self.root, online, cores)
        system, version = arm_pythons.system(), jetpack.python
        for name in ("lib", "lib64"):
            (self.root / name).symlink_to(system / "aarch64-conda-linux-gnu" / "sysroot" / "lib64")
        # QEMU looks for every file in the root first. Its Neoverse N1 has the A78AE's instructions.
        emulator = [
            "qemu-aarch64-static",
            "-cpu",
            "neoverse-n1",
            "-L",
            self.root,
            "-E",
            f"LD_LIBRARY_PATH={system}/lib",
        ]
        # sys.executable must be this script, so that child processes are emulated too.
        emulator += ["-0", self.python] if version == "3.10" else ["-E", f"EMULATED_PYTHON={self.python}"]
        command = shlex.join(map(str, [*emulator, arm_pythons.interpreter(version)]))
        self.python.write_text(f'#!/bin/sh\nulimit -c 0\nexec {command} "$@"\n')
        self.python.chmod(0o755)

        packages = [board_packages(jetpack, "aarch64", "aiohttp", "prometheus-client")]
        if onnxruntime:
            name, wheel = f"aarch64-{jetpack.name}-onnxruntime{onnxruntime}", f"onnxruntime=={onnxruntime}"
            packages.insert(0, cached(name, lambda it: install(it, jetpack, "aarch64", "--no-deps", wheel)))
        self.environment = {
            **os.environ,
            "PYTHONHOME": str(system),
            "PYTHONPATH": os.pathsep.join(map(str, [_installed(folder, system), *packages])),
        }

    def run(self, *arguments):
        """Run Python on the board."""
        return attempt(self.python, *arguments, env=self.environment, cwd=self.root.parent)

    def edgepitch(self, *arguments):
        return self.run("-m", "edgepitch", *arguments)


def _installed(folder, system):
    """A copy of the package, with the kernel compiled for the board."""
    native, package = PROJECT / "native", folder / "installed" / "edgepitch"
    sources = [source for part in ("src", "python") for source in sorted((native / part).rglob("*.c"))]
    flags = [line for line in (native / "flags.txt").read_text().splitlines() if line.startswith("-")]
    # The cross-compiler's own C library is newer than a board's.
    libraries = [system / "aarch64-conda-linux-gnu/sysroot/lib64" / name for name in ("libm.so.6", "libc.so.6")]
    command = ["aarch64-linux-gnu-gcc", *flags, f"-I{native / 'include'}", "-shared", "-nostdlib", *sources, *libraries]
    contents = [file.read_bytes() for file in sorted(native.rglob("*.[ch]"))]
    built = cached("aarch64-kernel", lambda it: run(*command, "-lgcc", "-o", it / "libedgepitch.so"), command, contents)
    shutil.copytree(PROJECT / "edgepitch", package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(PROJECT / "engines", package / "backends" / "engines")
    shutil.copy(PROJECT / "export" / "combnet.pt", package / "bundled")
    shutil.copy(built / "libedgepitch.so", package / "backends" / "native")
    return package.parent


def _describe_cpus(root, online, cores):
    """The kernel's account of the cores. Offline ones keep their frequency files, and lose their topology."""
    cpus = "sys/devices/system/cpu"
    files = {
        "proc/cpuinfo": "".join(CPUINFO.format(core=core) for core in range(online)),
        f"{cpus}/kernel_max": 255,
        f"{cpus}/possible": f"0-{cores - 1}",
        f"{cpus}/present": f"0-{cores - 1}",
        f"{cpus}/online": f"0-{online - 1}",
        f"{cpus}/offline": f"{online}-{cores - 1}" if online < cores else "",
    }
    for core in range(cores):
        first = core - core % CLUSTER
        topology = {
            "core_id": core % CLUSTER,
            "physical_package_id": core // CLUSTER,
            "thread_siblings_list": core,
            "core_cpus_list": core,
            **dict.fromkeys(("core_siblings_list", "package_cpus_list", "cluster_cpus_list"), f"{first}-{first + 3}"),
        }
        for name, value in topology.items():
            path = f"{cpus}/cpu{core}/topology/{name}"
            if core < online or os.path.exists(f"/{path}"):  # QEMU would show the host's, so an empty one hides it
                files[path] = value if core < online else ""
        files[f"{cpus}/cpu{core}/cpufreq/cpuinfo_min_freq"] = 115_200
        files[f"{cpus}/cpu{core}/cpufreq/cpuinfo_max_freq"] = 1_984_000
    for name, value in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{value}\n" if value != "" else "")
