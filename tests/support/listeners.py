"""Real HTTP and SMTP listeners on loopback."""

import email
import email.policy
import json
import select
import socket
import socketserver
import ssl
import tempfile
import threading
import time
from contextlib import suppress
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller

HANG = "hang"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _self_signed():
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name = x509.Name.from_rfc4514_string("CN=127.0.0.1")
    lifetime = datetime(2020, 1, 1), datetime(2040, 1, 1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, *lifetime)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(certificate.sign(key, hashes.SHA256()).public_bytes(pem))
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        file.write(key.private_bytes(pem, *plain))
        context.load_cert_chain(file.name)
    return context


class Webhook:
    """Answers with `answers[path]`, or else with 200.

    An answer is a status, a status and headers, HANG, or a list of these to use up.
    `answer_to` may choose one by the request's body.
    """

    def __init__(self, tls=False):
        self.answers = {}
        self.answer_to = lambda body: None
        self.attempts = []
        self.times = []
        self.reply = b"ok"
        self.accepted = []
        self._closing = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        if tls:
            self._server.socket = _self_signed().wrap_socket(self._server.socket, server_side=True)
        self.address = f"127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def url(self, path="hook"):
        return f"json://{self.address}/{path}"

    def received(self, path="hook"):
        return [body for sent_to, body in self.accepted if sent_to == path]

    def close(self):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()

    def _handler(self):
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                path = self.path.strip("/").partition("?")[0]
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                hook.attempts.append((path, body))
                hook.times.append(time.time())
                answer = hook.answer_to(body) or hook.answers.get(path, 200)
                if isinstance(answer, list):
                    answer = answer.pop(0) if answer else 200
                if answer == HANG:
                    hook._closing.wait(60)
                    return
                status, headers = answer if isinstance(answer, tuple) else (answer, {})
                if status == 200:
                    hook.accepted.append((path, body))
                self.send_response(status)
                for name, value in (headers | {"Content-Length": len(hook.reply)}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(hook.reply)

            def log_message(self, *args):
                pass

        return Handler


class Relay:
    """Passes connections on to a port, until closing it makes that server seem gone."""

    def __init__(self, port):
        closed = self._closed = threading.Event()

        class Handler(socketserver.BaseRequestHandler):
            def handle(self):
                with socket.create_connection(("127.0.0.1", port)) as server, suppress(OSError):
                    other = {server: self.request, self.request: server}
                    while not closed.is_set():
                        for end in select.select(list(other), [], [], 0.05)[0]:
                            if not (data := end.recv(65536)):
                                return
                            other[end].sendall(data)

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()


class Mailbox:
    def __init__(self):
        self.messages, self.refusals = [], {}
        self._controller = Controller(
            self, hostname="127.0.0.1", port=free_port(), ready_timeout=60
        )
        self._controller.start()

    def url(self, to="team@example.com"):
        port = self._controller.port
        return f"mailto://127.0.0.1:{port}?from=fdrflow@example.com&to={to}"

    async def handle_RCPT(self, server, session, envelope, address, options):
        envelope.rcpt_tos += [address] * (address not in self.refusals)
        return self.refusals.get(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"

    def close(self):
        self._controller.stop()
