"""An in-memory S3 endpoint on loopback that counts requests, adds delay and injects faults.

A measuring instrument, not a stand-in for a real server: it checks no signatures.
Conditional PUTs are atomic. It also speaks enough of the XML API of Google Cloud Storage.
"""

import hashlib
import json
import re
import select
import socket
import ssl
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape, unescape

from harness.pause import Pause
from harness.remote import BUCKET, Remote

Reply = tuple[int, dict[str, str], bytes]

FAULT_CODES = {
    "400": "KMS.DisabledException",
    "403": "AccessDenied",
    "409": "ConditionalRequestConflict",
    "501": "NotImplemented",
    "503": "SlowDown",
}


@dataclass(frozen=True)
class Request:
    """A request that was answered. A listing's key is its prefix."""

    verb: str
    key: str
    status: int
    range: str | None
    access_key: str | None
    session_token: str | None
    headers: dict[str, str] = field(compare=False)


@dataclass
class Blob:
    body: bytes
    meta: dict[str, str] = field(default_factory=dict)
    modified: float = field(default_factory=time.time)

    def __post_init__(self) -> None:
        self.etag = f'"{hashlib.md5(self.body).hexdigest()}"'


def xml(tag: str, inner: str, status: int = 200) -> Reply:
    text = f'<?xml version="1.0" encoding="UTF-8"?><{tag}>{inner}</{tag}>'
    return status, {"Content-Type": "application/xml"}, text.encode()


def error(status: int, code: str) -> Reply:
    return xml("Error", f"<Code>{code}</Code><Message>{code}</Message>", status)


class Lab(ThreadingHTTPServer):
    """The server. `blobs` maps "bucket/key" to an object, and tests may edit it.

    `fault(verb, key)` runs before each request. It may block, and may return a status in
    `FAULT_CODES`, "drop" (hang up without acting), "lose-reply" (act, then hang up) or "cut"
    (hang up halfway through the body). `access_keys`, if set, are the only ones let in.
    `judge(verb, key, headers)` may give a reply in place of the usual one.
    """

    daemon_threads = True
    request_queue_size = 256

    def __init__(
        self, port: int = 0, delay: float = 0.0, tls: ssl.SSLContext | None = None
    ) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_address[1]}"
        self.delay = delay
        self.bytes_per_second = 0.0  # per connection; 0 is unlimited
        self.uplink_bytes_per_second = 0.0  # the same, but an upload is lost if its client leaves
        self.skew_s = 0.0  # how far its clock is ahead of this machine's
        self.honour_conditions = True
        self.list_order: Callable[[str], str] = str  # Keys are listed in the order of this.
        self.fault: Callable[[str, str], str | None] = lambda verb, key: None
        self.judge: Callable[[str, str, dict[str, str]], Reply | None] = lambda *request: None
        self.access_keys: set[str] | None = None
        self.pauses: list[Pause] = []
        self.requests: list[Request] = []
        self.blobs: dict[str, Blob] = {}
        self.uploads: dict[str, tuple[dict[str, str], dict[int, bytes]]] = {}
        self.counts: Counter[str] = Counter()
        self.in_flight = 0
        self.lock = threading.Condition()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, request: object, client_address: object) -> None:
        """Clients hang up mid-reply on purpose (hedging, kill -9)."""

    def remote(self, prefix: str = "tenant") -> Remote:
        return Remote(f"s3://{BUCKET}/{prefix}", {"AWS_ENDPOINT_URL": self.url})

    def gcs_remote(self) -> Remote:
        account = {"private_key": "", "private_key_id": "", "client_email": ""}
        # With the address in the key too, no mistake in a test can reach a cloud.
        key = json.dumps({**account, "disable_oauth": True, "gcs_base_url": self.url})
        url = f"gs://{BUCKET}/tenant?endpoint={self.url}"
        return Remote(url, {"GOOGLE_SERVICE_ACCOUNT_KEY": key})

    @contextmanager
    def pause(
        self, verb: str = "", containing: str = "", *, skip: int = 0, landed: bool = False
    ) -> Iterator[Pause]:
        """Holds one request until the block ends: before it acts, or if `landed`, after."""
        pause = Pause(verb, containing, skip, landed)
        self.pauses = [*self.pauses, pause]
        try:
            yield pause
        finally:
            self.pauses = [other for other in self.pauses if other is not pause]
            pause.release()

    @contextmanager
    def stall(self) -> Iterator[threading.Event]:
        """Answers nothing until the block ends. The event says that a request is waiting."""
        waiting, over = threading.Event(), threading.Event()

        def hang(verb: str, key: str) -> str:
            waiting.set()
            over.wait()
            return "drop"

        self.fault = hang
        try:
            yield waiting
        finally:
            self.heal()
            over.set()

    @contextmanager
    def slow_to_connect(self) -> Iterator[None]:
        """Serves the connections that it has, and leaves new ones hanging from now on."""
        self.shutdown()
        self.socket.listen(0)
        # This one fills the queue.
        with socket.create_connection(self.socket.getsockname()):
            yield

    def heal(self) -> None:
        self.fault = lambda verb, key: None

    def settle(self) -> None:
        """Waits for the requests of a client that has died to take effect."""
        with self.lock:
            assert self.lock.wait_for(lambda: self.in_flight == 0, timeout=30)

    def keys(self, containing: str = "") -> list[str]:
        with self.lock:
            return sorted(path for path in self.blobs if containing in path)

    def take_counts(self) -> Counter[str]:
        with self.lock:
            counts, self.counts = self.counts, Counter()
        return counts

    def holds(self, marker: bytes) -> bool:
        with self.lock:
            return any(marker in blob.body for blob in self.blobs.values())

    def flip_bit(self, path: str, offset: int) -> None:
        body = bytearray(self.blobs[path].body)
        body[offset] ^= 1
        self.blobs[path] = Blob(bytes(body))

    def stored_bytes(self) -> int:
        with self.lock:
            return sum(len(blob.body) for blob in self.blobs.values())


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Lab

    def log_message(self, format: str, *args: object) -> None:
        pass

    def serve(self) -> None:
        with self.server.lock:
            self.server.in_flight += 1
        try:
            self.answer()
        finally:
            with self.server.lock:
                self.server.in_flight -= 1
                self.server.lock.notify_all()

    def answer(self) -> None:
        lab, url = self.server, urlsplit(self.path)
        bucket, _, key = unquote(url.path).lstrip("/").partition("/")
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        body = self.read_body()
        verb = "LIST" if self.command == "GET" and not key else self.command
        subject = query.get("prefix", "") if verb == "LIST" else key
        headers = {name.lower(): value for name, value in self.headers.items()}
        signer = re.search(r"Credential=([^/]+)/", self.headers.get("Authorization", ""))
        access_key = signer[1] if signer else None
        held = [pause for pause in lab.pauses if pause.claims(verb, subject)]
        for pause in held:
            pause.hold(landed=False)
        fault = lab.fault(verb, subject)
        if fault == "drop":
            self.close_connection = True
            return
        time.sleep(lab.delay / 2)
        with lab.lock:
            if fault in FAULT_CODES:
                reply = error(int(fault), FAULT_CODES[fault])
            elif lab.access_keys is not None and access_key not in lab.access_keys:
                reply = error(403, "InvalidAccessKeyId")
            elif verdict := lab.judge(verb, subject, headers):
                reply = verdict
            elif bucket != BUCKET:
                reply = error(404, "NoSuchBucket")
            else:
                reply = self.apply(verb, bucket, key, query, body)
            sent = 0 if verb == "HEAD" else len(reply[2]) // (2 if fault == "cut" else 1)
            wanted, token = self.headers.get("Range"), self.headers.get("x-amz-security-token")
            request = Request(verb, subject, reply[0], wanted, access_key, token, headers)
            lab.requests.append(request)
            lab.counts.update({verb: 1, "requests": 1, "bytes_up": len(body), "bytes_down": sent})
        transfer = (len(body) + sent) / lab.bytes_per_second if lab.bytes_per_second else 0
        time.sleep(lab.delay / 2 + transfer)
        for pause in held:
            pause.hold(landed=True)
        if fault == "lose-reply":
            self.close_connection = True
        elif fault == "cut":
            status, fields, whole = reply
            self.send((status, {**fields, "Content-Length": str(len(whole))}, whole[:sent]))
            self.close_connection = True
        else:
            self.send(reply)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def read_body(self) -> bytes:
        if "chunked" not in self.headers.get("Transfer-Encoding", ""):
            length = int(self.headers.get("Content-Length", 0))
            body = self.rfile.read(length)
            if rate := self.server.uplink_bytes_per_second:
                time.sleep(length / rate)
                if length and select.select([self.connection], [], [], 0)[0]:
                    raise ConnectionError("the client left before its upload had arrived")
            if len(body) < length:
                raise ConnectionError("a cut upload stores nothing")
            return body
        parts = []
        while size := int(self.rfile.readline().split(b";")[0], 16):
            parts.append(self.rfile.read(size))
            self.rfile.readline()
        while self.rfile.readline().strip():
            pass
        return b"".join(parts)

    def send(self, reply: Reply) -> None:
        status, headers, body = reply
        self.send_response(status)
        for name, value in {"Content-Length": str(len(body)), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def apply(self, verb: str, bucket: str, key: str, query: dict[str, str], body: bytes) -> Reply:
        blobs, uploads, path = self.server.blobs, self.server.uploads, f"{bucket}/{key}"
        meta = {k: v for k, v in self.headers.items() if k.lower().startswith("x-amz-meta-")}
        if verb == "LIST":
            return self.listing(bucket, query)
        if "delete" in query:
            names = re.findall(r"<Key>(.*?)</Key>", body.decode())
            for name in names:
                blobs.pop(f"{bucket}/{unescape(name)}", None)
            return xml("DeleteResult", "".join(f"<Deleted><Key>{n}</Key></Deleted>" for n in names))
        if "uploads" in query:
            upload = uuid.uuid4().hex
            uploads[upload] = (meta, {})
            return xml("InitiateMultipartUploadResult", f"<UploadId>{upload}</UploadId>")
        if "uploadId" in query:
            if query["uploadId"] not in uploads:
                return error(404, "NoSuchUpload")
            if verb == "PUT":
                uploads[query["uploadId"]][1][int(query["partNumber"])] = body
                return 200, {"ETag": Blob(body).etag}, b""
            meta, parts = uploads.pop(query["uploadId"])
            if verb == "DELETE":
                return 204, {}, b""
            blobs[path] = Blob(b"".join(parts[n] for n in sorted(parts)), meta)
            return xml("CompleteMultipartUploadResult", f"<ETag>{blobs[path].etag}</ETag>")
        if verb == "DELETE":
            blobs.pop(path, None)
            return 204, {}, b""
        if verb == "PUT":
            return self.put(path, Blob(body, meta)) if key else (200, {}, b"")
        return self.get(blobs[path]) if path in blobs else error(404, "NoSuchKey")

    def put(self, path: str, blob: Blob) -> Reply:
        old, wanted = self.server.blobs.get(path), self.headers.get("If-Match")
        taken = old is not None and (
            self.headers.get("If-None-Match") == "*"
            or self.headers.get("x-goog-if-generation-match") == "0"
        )
        changed = wanted is not None and (old is None or old.etag != wanted)
        if self.server.honour_conditions and (taken or changed):
            return error(412, "PreconditionFailed")
        if source := self.headers.get("x-amz-copy-source"):
            original = self.server.blobs.get(unquote(source).lstrip("/"))
            if original is None:
                return error(404, "NoSuchKey")
            self.server.blobs[path] = Blob(original.body, original.meta)
            return xml("CopyObjectResult", f"<ETag>{original.etag}</ETag>")
        self.server.blobs[path] = blob
        return 200, {"ETag": blob.etag}, b""

    def get(self, blob: Blob) -> Reply:
        headers = {
            "ETag": blob.etag,
            "Last-Modified": formatdate(blob.modified, usegmt=True),
            **blob.meta,
        }
        if self.headers.get("If-None-Match") == blob.etag:
            return 304, headers, b""
        wanted, size = (
            re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")),
            len(blob.body),
        )
        if not wanted:
            return 200, headers, blob.body
        first, last = wanted.groups()
        start = int(first) if first else max(0, size - int(last))
        end = min(size, int(last) + 1) if first and last else size
        if start >= size:
            return error(416, "InvalidRange")
        return (
            206,
            {**headers, "Content-Range": f"bytes {start}-{end - 1}/{size}"},
            blob.body[start:end],
        )

    def listing(self, bucket: str, query: dict[str, str]) -> Reply:
        prefix, delimiter = query.get("prefix", ""), query.get("delimiter", "")
        after = query.get("continuation-token") or query.get("start-after", "")
        entries: dict[str, Blob | None] = {}
        for path, found in self.server.blobs.items():
            if path.startswith(f"{bucket}/{prefix}"):
                key = path[len(bucket) + 1 :]
                cut = key.find(delimiter, len(prefix)) if delimiter else -1
                entries[key if cut < 0 else key[: cut + 1]] = found if cut < 0 else None
        order = self.server.list_order
        names = sorted((n for n in entries if not after or order(n) > order(after)), key=order)
        page = names[: min(1000, int(query.get("max-keys", 1000)))]
        more = len(page) < len(names)
        out = [f"<KeyCount>{len(page)}</KeyCount><IsTruncated>{str(more).lower()}</IsTruncated>"]
        if more and page:
            out.append(f"<NextContinuationToken>{escape(page[-1])}</NextContinuationToken>")
        for name in page:
            if (blob := entries[name]) is None:
                out.append(f"<CommonPrefixes><Prefix>{escape(name)}</Prefix></CommonPrefixes>")
                continue
            stamp = time.strftime(
                "%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(blob.modified + self.server.skew_s)
            )
            out.append(
                f"<Contents><Key>{escape(name)}</Key><LastModified>{stamp}</LastModified>"
                f"<ETag>{blob.etag}</ETag><Size>{len(blob.body)}</Size></Contents>"
            )
        return xml("ListBucketResult", "".join(out))
