"""`hte-frontier` for other programs to call, without loading libraries and kernels each time.

`serve SOCKET` loads them once, with the savings of `thrift`, and forks for each `call SOCKET ...`.
The fork takes over the caller's arguments, folder, environment and streams.
"""

import gc
import json
import os
import socket
import sys


def call(address, *arguments):
    with socket.socket(socket.AF_UNIX) as line:
        line.connect(address)
        socket.send_fds(line, [b"."], [0, 1, 2])
        line.sendall(json.dumps([arguments, os.getcwd(), dict(os.environ)]).encode() + b"\n")
        sys.exit(line.recv(1)[0])


def serve(address):
    import hte_frontier as hf
    from hte_frontier.cli import main
    from tests import thrift

    thrift.all_savings(setattr)
    roles = {"outcome": "Y", "treatment": "W", "covariates": ["age", "region"]}
    hf.analyze(hf.simulate.trial(n=600), **roles, n_jobs=1)
    gc.freeze()
    with socket.create_server(address, family=socket.AF_UNIX) as server:
        print("ready", flush=True)
        while True:
            with server.accept()[0] as line:
                streams = socket.recv_fds(line, 1, 3)[1]
                with line.makefile() as reader:
                    request = json.loads(reader.readline())
                if not (child := os.fork()):
                    _run(main, streams, *request)
                for stream in streams:
                    os.close(stream)
                line.send(bytes([os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) % 256]))


def _run(main, streams, arguments, folder, environment):
    status = 1
    try:
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        os.chdir(folder)
        os.environ.update(environment)
        sys.argv[1:] = arguments
        main()
    except SystemExit as stop:
        status = stop.code
    finally:
        sys.stdout.flush()
        os._exit(status)


if __name__ == "__main__":
    {"call": call, "serve": serve}[sys.argv[1]](*sys.argv[2:])
