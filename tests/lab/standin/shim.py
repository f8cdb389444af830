"""containerd's shim, run as a script in a container's bundle. It stays until the container is removed."""

import json
import os
import signal


def write(name, number):
    with open(f"{name}.new", "w") as file:
        file.write(str(number))
    os.rename(f"{name}.new", name)


os.closerange(3, 4)  # The real shim gets its socket there. It keeps every higher descriptor.
started, tell = os.pipe()
if os.fork():
    os.read(started, 1)
    os._exit(0)
os.setsid()
with open("config.json") as file:
    config = json.load(file)
with open("/proc/self/comm", "w") as file:
    file.write("containerd-shim")
container = os.fork()
if not container:
    os.dup2(os.open(config["log"], os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    os.closerange(3, 1024)
    os.execve(config["executable"], config["process"]["args"], config["process"]["env"])
write("shim.pid", os.getpid())
write("init.pid", container)
os.write(tell, b".")
write("status", os.waitstatus_to_exitcode(os.waitpid(container, 0)[1]))
signal.pause()
