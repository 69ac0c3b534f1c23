import select
import socketserver
import subprocess
import sys
import threading

import pytest
from agps_tcp import TcpEvaluator

from agps.testing import EvaluatorContract, simulator


class Simulation(socketserver.StreamRequestHandler):
    def handle(self):
        command = [sys.executable, "-I", simulator.__file__, *self.rfile.readline().split(), self.server.folder]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
            readable, _, _ = select.select([process.stdout, self.connection], [], [])
            if self.connection in readable:  # the client has hung up
                process.kill()
            else:
                self.wfile.write(process.stdout.readlines()[-1])


class TestTcpEvaluator(EvaluatorContract):
    @pytest.fixture
    def evaluator(self, tmp_path):
        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Simulation) as server:
            server.folder = tmp_path
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
            yield TcpEvaluator(server.server_address[1])
            server.shutdown()
