"""HTTP servers on loopback that misbehave on cue."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        description = self.server.description
        self.answer(*description() if callable(description) else description)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["content-length"])))
        posts, script = self.server.posts, self.server.script
        posts.append(body)
        self.headers["route"] = self.path.partition("?")[0]
        step = script[min(len(posts), len(script)) - 1]
        if reply := step(self.headers, body) if callable(step) else step:  # else the connection is just closed
            self.answer(*reply)

    def answer(self, status, text, headers=()):
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def scripted_servers():
    """Gives a function that starts a server. It answers POSTs by a script, whose last step repeats."""
    with contextlib.ExitStack() as stack:

        def start(*script, description=(405, "")):
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
            server.socket.listen(64)
            server.script, server.description, server.posts = script, description, []
            server.url = f"http://127.0.0.1:{server.server_port}"
            threading.Thread(target=server.serve_forever, args=(0.005,)).start()
            stack.callback(server.shutdown)
            return server

        yield start
