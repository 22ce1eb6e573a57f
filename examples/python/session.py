"""A client of Rimlock's proxies: reads, writes, watches and locks. It caches nothing.

docs/protocol.md gives the rules that it follows.
"""

import asyncio
import itertools
import os
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Literal, Self, TypeVar

import grpc
from google.protobuf.message import Message

from rimlock.v1 import lease_pb2 as lease
from rimlock.v1 import node_pb2 as node
from rimlock.v1.rimlock_pb2 import Done

Reply = TypeVar("Reply", bound=Message)
Status = Literal["safe", "jeopardy", "expired"]
Change = node.OpenRequest | node.AcquireRequest | node.CloseRequest | node.SetContentsRequest

SEND_AGAIN = {"CODE_UNAVAILABLE", "CODE_NOT_MASTER", "CODE_WRONG_PARTITION", "CODE_INTERRUPTED", "CODE_GO_ELSEWHERE"}
# A proxy answers within 20 s, if only to say that the call still waits.
CALL_SECONDS = 25.0
PAUSE_SECONDS = 0.1


def now() -> float:
    """A clock that runs through suspend, where there is one."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class RimlockError(Exception):
    """A failed call. `code` is the name of a `Code` in rimlock.proto."""

    def __init__(self, code: str, message: str, partition: int = 0) -> None:
        super().__init__(message)
        self.code = code
        self.partition = partition


@dataclass
class Slot:
    """Carries one change at a time. `partition` is where its changes go, once the first has shown that."""

    number: int
    partition: int | None = None


class Session:
    """A session, for use with `async with`. Once it has expired, every call fails with CODE_SESSION_LOST."""

    def __init__(
        self,
        proxies: Sequence[str],
        on_status: Callable[[Status], None] = lambda _: None,
        grace_seconds: float = 45.0,
    ) -> None:
        self._proxies = itertools.cycle(proxies)
        self._on_status = on_status
        self._grace = grace_seconds
        self._secret = os.urandom(32)
        self._numbers = itertools.count(1)
        self._free_slots: list[int] = []
        self._slot_numbers = itertools.count()
        # The session's join number in each partition. 0 means that one has been asked for and not yet granted.
        self._joins: dict[int, int] = {}
        self._safe_until: dict[int, float] = {}
        self._watched_partitions: set[int] = set()
        self._watchers: dict[str, set[asyncio.Event]] = {}
        self._expired = False
        self._hurry = asyncio.Event()
        self._channel = self._dial()

    async def __aenter__(self) -> Self:
        self._renewing = asyncio.create_task(self._keep_alive())
        self._reporting = asyncio.create_task(self._report_status())
        return self

    async def __aexit__(self, *_: object) -> None:
        was_live, self._expired = self.status != "expired", True
        self._renewing.cancel()
        if was_live:
            self._reporting.cancel()
        else:
            # The caller may have noticed the expiry before the reporting task, which must still report it.
            await self._reporting
        for partition, join in (self._joins or {0: 0}).items() if was_live else ():
            # If this call fails, the session ends when its lease runs out.
            with suppress(RimlockError):
                request = lease.EndSessionRequest(partition=partition, join=join, secret=self._secret)
                await self._attempt("EndSession", request, Done, 3.0)
        await self._channel.close()

    @property
    def status(self) -> Status:
        """Locks may be relied on only while this is "safe". It reads the clock, since a task may run late."""
        used = self._watched_partitions.union(self._joins)
        late = now() - min((self._safe_until[one] for one in used if one in self._safe_until), default=float("inf"))
        self._expired |= late >= self._grace
        return "expired" if self._expired else "jeopardy" if late >= 0 else "safe"

    async def get(self, path: str) -> bytes | None:
        """A file's contents, or None if it is missing."""
        reply = await self._read(path)
        return reply.contents if reply.HasField("stat") else None

    async def put(self, path: str, contents: bytes, sequencer: str = "") -> None:
        """Writes a file whose directory exists. It takes effect once, and not if `sequencer` is stale."""
        request = node.SetContentsRequest(path=path, contents=contents, context=node.Context(sequencer=sequencer))
        with self._slot() as slot:
            await self._change("SetContents", request, slot)

    async def watch(self, path: str) -> AsyncIterator[bytes | None]:
        """A file's contents now, and after each change. Quick changes may merge."""
        path = "/" + "/".join(filter(None, path.split("/")))
        # A path that the cell refuses must not get into a KeepAlive, which would fail as a whole.
        self._watched_partitions.add((await self._read(path)).partition)
        changed, last = asyncio.Event(), None
        changed.set()
        self._watchers.setdefault(path, set()).add(changed)
        self._hurry.set()
        try:
            while await changed.wait():
                changed.clear()
                reply = await self._read(path)
                if reply.stat.content_generation != last:
                    last = reply.stat.content_generation
                    yield reply.contents if reply.HasField("stat") else None
        finally:
            self._watchers[path].discard(changed)
            if not self._watchers[path]:
                del self._watchers[path]

    @asynccontextmanager
    async def lock(self, path: str) -> AsyncIterator[str]:
        """Waits for the exclusive lock of a file whose directory exists, and gives its sequencer."""
        with self._slot() as slot:
            opened = await self._change("Open", node.OpenRequest(path=path, create=node.CREATE_IF_MISSING), slot)
            context = node.Context(handle=opened.handle)
            try:
                held = await self._change("Acquire", node.AcquireRequest(path=path, context=context), slot)
                yield held.sequencer
            finally:
                # The Close uses the Acquire's slot, so it also cancels an Acquire that still waits.
                if self.status != "expired":
                    await self._change("Close", node.CloseRequest(path=path, context=context), slot)

    def _dial(self) -> grpc.aio.Channel:
        # With a pool of its own, a new channel is a new connection, which a load balancer may send elsewhere.
        return grpc.aio.insecure_channel(next(self._proxies), [("grpc.use_local_subchannel_pool", 1)])

    async def _attempt(self, method: str, request: Message, reply: type[Reply], seconds: float) -> Reply:
        stub: grpc.aio.UnaryUnaryMultiCallable[Message, Reply] = self._channel.unary_unary(
            f"/rimlock.v1.Rimlock/{method}", type(request).SerializeToString, reply.FromString
        )
        try:
            return await stub(request, timeout=seconds)
        except grpc.aio.AioRpcError as error:
            trailers = error.trailing_metadata()
            code, partition = trailers.get("rimlock-code"), trailers.get("rimlock-partition")
            raise RimlockError(str(code or "CODE_INTERRUPTED"), error.details() or "", int(partition or 0)) from None
        except asyncio.CancelledError:
            # Closing a channel cancels its calls, but not the tasks that made them.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise RimlockError("CODE_INTERRUPTED", "the session has moved to another proxy") from None

    async def _call(self, method: str, request: Message, reply: type[Reply]) -> Reply:
        """Sends the very same request until it is answered."""
        give_up = now() + self._grace
        while self.status != "expired":
            try:
                return await self._attempt(method, request, reply, CALL_SECONDS)
            except RimlockError as error:
                self._expired |= error.code == "CODE_SESSION_LOST"
                if error.code == "CODE_WAITING":
                    give_up = now() + self._grace
                elif error.code not in SEND_AGAIN or now() > give_up:
                    raise
            await asyncio.sleep(PAUSE_SECONDS)
        raise RimlockError("CODE_SESSION_LOST", "the session has expired")

    async def _read(self, path: str) -> node.ReadReply:
        return await self._call("GetContentsAndStat", node.ReadRequest(path=path), node.ReadReply)

    @contextmanager
    def _slot(self) -> Iterator[Slot]:
        """Lends a slot for changes to one path. The cell stores an answer for each slot, so slots are reused."""
        number = self._free_slots.pop() if self._free_slots else next(self._slot_numbers)
        try:
            yield Slot(number)
        finally:
            self._free_slots.append(number)

    async def _change(self, method: str, request: Change, slot: Slot) -> node.ChangeReply:
        request.context.id.CopyFrom(node.RequestId(secret=self._secret, slot=slot.number, serial=next(self._numbers)))
        if slot.partition is None:
            try:
                await self._call(method, request, node.ChangeReply)
            except RimlockError as error:
                if error.code != "CODE_NOT_JOINED":
                    raise
                slot.partition = error.partition
            else:
                raise RimlockError("CODE_INVALID", "a change was taken without a join number")
        if slot.partition not in self._joins:
            self._joins[slot.partition] = 0
            self._hurry.set()
        give_up = now() + self._grace
        while not self._joins[slot.partition] and self.status != "expired":
            if now() > give_up:
                raise RimlockError("CODE_UNAVAILABLE", f"partition {slot.partition} cannot be joined")
            await asyncio.sleep(0.01)
        request.context.id.join = self._joins[slot.partition]
        return await self._call(method, request, node.ChangeReply)

    async def _keep_alive(self) -> None:
        identity = lease.Identity(host=socket.gethostname(), pid=os.getpid())
        while self.status != "expired":
            try:
                await self._stay(identity)
            except RimlockError as error:
                if error.code != "CODE_CHECK_IN":
                    old, self._channel = self._channel, self._dial()
                    await old.close()
                await asyncio.sleep(PAUSE_SECONDS)

    async def _stay(self, identity: lease.Identity) -> None:
        """Checks in with one proxy, and keeps a KeepAlive waiting there until a call fails."""
        tenure, received, renew_at = 0, 0, now()
        subscribed: set[str] = set()
        # A KeepAlive that was cancelled may or may not have arrived, so its changes to subscriptions are sent again.
        unsure: set[str] = set()
        while self.status != "expired":
            self._hurry.clear()
            sent, wanted = now(), set(self._watchers)
            unsure |= wanted ^ subscribed
            page = set(itertools.islice(unsure, 512))
            hold = max(0.0, renew_at - sent)
            request = lease.KeepAliveRequest(
                secret=self._secret,
                call=next(self._numbers),
                tenure=tenure,
                identity=identity,
                received=received,
                hold_ms=int(hold * 1000),
                # This client caches nothing. Naming a term lets a busy proxy stretch its lease.
                cache_ms=1000,
                joins=[lease.Join(partition=partition, number=join) for partition, join in self._joins.items()],
                subscribe=[lease.Key(path=path) for path in page & wanted],
                unsubscribe=[lease.Key(path=path) for path in page - wanted],
            )
            call = asyncio.create_task(self._attempt("KeepAlive", request, lease.KeepAliveReply, hold + 2.0))
            hurry = asyncio.create_task(self._hurry.wait())
            try:
                await asyncio.wait([call, hurry], timeout=hold, return_when=asyncio.FIRST_COMPLETED)
                if hurry.done() and not call.done() and hold > 0:
                    continue
                reply = await call
            finally:
                call.cancel()
                hurry.cancel()
            tenure, subscribed, unsure = reply.tenure, wanted, unsure - page
            for notice in reply.notices:
                received = max(received, notice.number)
                self._expired |= notice.HasField("evicted")
                for changed in self._watchers.get(notice.event.path or notice.recheck.path, ()):
                    changed.set()
            for grant in reply.grants:
                self._take(grant, sent)
            if reply.lease_ms:
                renew_at = now() + reply.lease_ms / 1000 * 2 / 3
                if self.status == "jeopardy" and hold > 0:
                    raise RimlockError("CODE_GO_ELSEWHERE", "this proxy may be cut off from the cell")

    def _take(self, grant: lease.Grant, sent: float) -> None:
        # A grant that comes after the grace period must not revive the session.
        if self.status == "expired":
            return
        ours = self._joins.get(grant.partition)
        if grant.lost:
            self._expired |= bool(ours) and ours == grant.join
            return
        until = sent + grant.lease_ms / 1000 * 0.98
        if ours == 0 and grant.join:
            self._joins[grant.partition], self._safe_until[grant.partition] = grant.join, until
        elif not ours or ours == grant.join:
            self._safe_until[grant.partition] = max(until, self._safe_until.get(grant.partition, until))

    async def _report_status(self) -> None:
        told: Status = "safe"
        while told != "expired":
            await asyncio.sleep(0.02)
            if (status := self.status) != told:
                self._on_status(told := status)
        for changed in itertools.chain.from_iterable(self._watchers.values()):
            changed.set()
