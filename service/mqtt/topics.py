"""The service's own topics."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Topics:
    prefix: str
    instance: str

    def state(self, loop: str) -> str:
        return f"{self.prefix}/loops/{loop}/state"

    def events(self, loop: str) -> str:
        return f"{self.prefix}/loops/{loop}/events"

    def setter(self, loop: str, request: str) -> str:
        return f"{self.prefix}/loops/{loop}/set/{request}"

    def checkpoint(self, loop: str) -> str:
        return f"{self.prefix}/checkpoints/{loop}"

    def learning(self, loop: str) -> str:
        return f"{self.checkpoint(loop)}/learning"

    def hand_over(self, loop: str) -> str:
        return f"{self.prefix}/handovers/{loop}"

    @property
    def requests(self) -> str:
        return f"{self.prefix}/loops/+/set/+"

    def request(self, topic: str) -> tuple[str, str] | None:
        """The loop and the request that `topic` names, if it is a `set/` topic."""
        root = f"{self.prefix}/loops/"
        levels = topic[len(root) :].split("/") if topic.startswith(root) else []
        return (levels[0], levels[2]) if len(levels) == 3 and levels[1] == "set" else None

    @property
    def instances(self) -> str:
        return f"{self.prefix}/instances/"

    @property
    def status(self) -> str:
        return self.status_of(self.instance)

    @property
    def statuses(self) -> str:
        return self.status_of("+")

    def status_of(self, instance: str) -> str:
        return f"{self.instances}{instance}/status"

    @property
    def lease(self) -> str:
        return f"{self.instances}{self.instance}/claim"

    @property
    def leases(self) -> str:
        return f"{self.instances}+/claim"

    @property
    def probe(self) -> str:
        """Subscribed to for the sake of the acknowledgement; nothing is published here."""
        return f"{self.instances}{self.instance}/probe"
