"""Stand-ins for the board's programs, which act on a simulated board's files.

They keep the real ones' prompts, exit codes and silences, and share no code with the package. Tests start them
hundreds of times, so they import next to nothing.
"""

import marshal
import os
import sys
import time

CPUS = "/sys/devices/system/cpu"
MEMORY_LOCK = "/sys/kernel/debug/bpmp/debug/clk/emc/mrq_rate_locked"


class Machine:
    def __init__(self, root):
        self.root = str(root)
        with open(f"{root}/simulation/spec", "rb") as file:
            self.spec = marshal.load(file)
        self.gpu = f"/sys/class/devfreq/17000000.{self.spec['gpu']}"

    def has(self, path):
        return os.path.exists(self.root + path)

    def get(self, path):
        with open(self.root + path) as file:
            return file.read().strip()

    def put(self, path, value):
        """Atomically, as sysfs never shows half a value."""
        os.makedirs(os.path.dirname(self.root + path), exist_ok=True)
        temporary = f"{self.root}/simulation/{os.getpid()}.partial"
        with open(temporary, "w") as file:
            file.write(f"{value}\n")
        os.replace(temporary, self.root + path)

    def faulty(self, fault):
        return self.has(f"/simulation/faults/{fault}")

    @property
    def mode_id(self):
        return int(self.get("/var/lib/nvpmodel/status").split(":")[1])

    @property
    def mode(self):
        return self.spec["modes"][self.mode_id]

    def clocks(self):
        """Each online clock's files, less their ``{min,max,cur}_freq`` ending."""
        return [f"{CPUS}/cpu{core}/cpufreq/scaling_" for core in range(self.mode["cores"])] + [f"{self.gpu}/"]

    def set_floor(self, clock, frequency):
        frequency = min(int(frequency), int(self.get(f"{clock}max_freq")))
        self.put(f"{clock}min_freq", frequency)
        self.put(f"{clock}cur_freq", frequency)

    def enter_mode(self, mode_id):
        self.put("/var/lib/nvpmodel/status", f"pmode:{mode_id:04d}")
        mode = self.mode
        self.put(f"{CPUS}/online", f"0-{mode['cores'] - 1}")
        self.put(f"{CPUS}/offline", ",".join(map(str, range(mode["cores"], self.spec["cores"]))))
        self.put(self.spec["tpc_mask_file"], mode["tpc_mask"])
        for core in range(self.spec["cores"]):
            clock = f"{CPUS}/cpu{core}/cpufreq/scaling_"
            self.put(f"{clock}max_freq", mode["cpu_khz"])
            self.set_floor(clock, 729_600)
        self.put(f"{self.gpu}/max_freq", mode["gpu_hz"])
        self.set_floor(f"{self.gpu}/", 306_000_000)

    def lock(self):
        for clock in self.clocks():
            self.set_floor(clock, self.get(f"{clock}max_freq"))
        self.put(MEMORY_LOCK, 1)


def nvpmodel(machine, arguments):
    if arguments == ["-q"]:
        print(f"NV Power Mode: {machine.mode['name']}\n{machine.mode_id}")
        return 0
    wanted = int(arguments[arguments.index("-m") + 1])
    if machine.faulty("not-root"):
        print("NVPM ERROR: permission denied", file=sys.stderr)
        return 255
    if machine.faulty("mode-ignored"):
        return 0
    if machine.faulty("mode-write-fails") and wanted != machine.mode_id:
        machine.put(f"{machine.gpu}/max_freq", machine.spec["modes"][wanted]["gpu_hz"])
        print("NVPM ERROR: Error writing a mask: 19\nNVPM ERROR: failed to set power mode!", file=sys.stderr)
        return 255
    if machine.spec["modes"][wanted]["tpc_mask"] != machine.mode["tpc_mask"] and not machine.faulty("gpu-unused"):
        print(f"NVPM WARN: Reboot required for changing to this power mode: {wanted}")
        print("NVPM WARN: DO YOU WANT TO REBOOT NOW? enter YES/yes to confirm:", flush=True)
        if "--force" not in arguments and sys.stdin.readline().strip() not in ("yes", "YES"):
            print("NVPM ERROR: bad input!", file=sys.stderr)
            return 234
        machine.put("/simulation/rebooted", 1)
    machine.enter_mode(wanted)
    return 0


def jetson_clocks(machine, arguments):
    action = arguments[0] if arguments else "lock"
    if action == "--show":
        print("SOC family:tegra234  Machine:A carrier with a name of its own")
    if machine.faulty("not-root"):
        print("Error: Run this script(jetson_clocks) as a root user")
        return 1
    if action == "--show":
        show_clocks(machine)
    elif action == "--store":
        return store_clocks(machine, arguments[1])
    elif action == "--restore":
        return restore_clocks(machine, arguments[1])
    elif action == "lock" and not machine.faulty("lock-ignored"):
        machine.lock()
    return 0


def show_clocks(machine):
    def frequencies(clock):
        ends = {"Min": "min", "Max": "max", "Current": "cur"}
        return " ".join(f"{label}Freq={machine.get(f'{clock}{end}_freq')}" for label, end in ends.items())

    jetpack = machine.spec["jetpack"]
    print(f"Online CPUs: {machine.get(f'{CPUS}/online')}" + (", Offline CPUs: " if jetpack == 7 else ""))
    for core in sorted(range(machine.spec["cores"]), key=str):
        online = "" if jetpack == 7 else f"Online={int(core < machine.mode['cores'])} "
        print(f"cpu{core}: {online}Governor=schedutil {frequencies(f'{CPUS}/cpu{core}/cpufreq/scaling_')}")
    print(f"GPU {frequencies(f'{machine.gpu}/')}")
    if jetpack > 5:
        print(f"Active GPU TPCs: {8 - bin(machine.mode['tpc_mask']).count('1')}")
    rate = 3_199_000_000 if machine.get(MEMORY_LOCK) == "1" else 665_600_000
    print(f"EMC MinFreq=204000000 MaxFreq=3199000000 CurrentFreq={rate}")
    print(f"NV Power Mode: {machine.mode['name']}")


def store_clocks(machine, path):
    if os.path.exists(path):
        print(f"File {path} already exists. Can I overwrite it? Y/N:", flush=True)
        if sys.stdin.readline().strip() not in ("y", "Y"):
            return 1
    if machine.faulty("store-fails"):
        print("Error! No GPU found!")
        return 1
    with open(path, "w") as file:
        for setting in [*(f"{clock}min_freq" for clock in machine.clocks()), MEMORY_LOCK]:
            file.write(f"{setting}:{machine.get(setting)}\n")
    return 0


def restore_clocks(machine, path):
    if not os.path.exists(path):
        print(f"Error: {path} file not found !")
        return 1
    if machine.faulty("restore-waits"):
        machine.put("/simulation/restoring", 1)
        while machine.faulty("restore-waits"):
            time.sleep(0.01)
    if not machine.faulty("restore-ignored"):
        with open(path) as file:
            for setting, value in (line.strip().split(":") for line in file):
                if setting.endswith("min_freq"):
                    machine.set_floor(setting[: -len("min_freq")], value)
                else:
                    machine.put(setting, value)
    return 0


def tegrastats(machine, arguments):
    machine.put("/simulation/tegrastats.pid", os.getpid())
    while True:
        *cpus, gpu = (int(machine.get(f"{clock}cur_freq")) for clock in machine.clocks())
        cores = [f"7%@{khz // 1000}" for khz in cpus] + ["off"] * (machine.spec["cores"] - len(cpus))
        rails = machine.get("/simulation/rails")
        celsius = int(machine.get("/sys/class/thermal/thermal_zone1/temp")) / 1000
        # Not flushed: on a pipe, lines are held back.
        print(
            f"RAM 900/8000MB CPU [{','.join(cores)}] GR3D_FREQ 3%@[{gpu // 10**6}] CV0@-256C tj@{celsius}C",
            rails,
        )
        time.sleep(int(arguments[1]) / 1000)


def docker(machine, arguments):
    """Each file in /simulation/images is an image, and /simulation/container.py is what a container runs."""
    if arguments[0] == "info":
        print("runc" if machine.faulty("no-nvidia-runtime") else "nvidia runc")
    elif arguments[0] == "build":
        machine.put(f"/simulation/images/{arguments[arguments.index('--tag') + 1]}", 1)
    elif arguments[:2] == ["image", "inspect"]:
        return 0 if machine.has(f"/simulation/images/{arguments[-1]}") else 1
    elif arguments[0] == "stop":
        os.kill(int(machine.get(f"/simulation/containers/{arguments[1]}")), 15)
    elif arguments[0] == "run" and machine.has("/simulation/container.py"):
        machine.put(f"/simulation/containers/{arguments[arguments.index('--name') + 1]}", os.getpid())
        passed = [value.split("=", 1) for flag, value in zip(arguments, arguments[1:]) if flag == "--env"]
        environment = {**dict(passed), "EDGEPITCH_SYSROOT": f"{machine.root}/simulation/container"}
        os.execve(sys.executable, [sys.executable, f"{machine.root}/simulation/container.py"], environment)
    return 0


PROGRAMS = {"nvpmodel": nvpmodel, "jetson_clocks": jetson_clocks, "tegrastats": tegrastats, "docker": docker}


def main(root, program, *arguments):
    with open(f"{root}/simulation/calls", "a") as calls:
        calls.write("\t".join([program, *arguments]) + "\n")
    sys.exit(PROGRAMS[program](Machine(root), list(arguments)))
