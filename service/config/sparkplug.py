"""Where a Sparkplug B signal lives, and the topics that follow from that."""

from typing import NamedTuple, Self

NAMESPACE = "spBv1.0"
VERBS = ("BIRTH", "DEATH", "DATA", "CMD")


class Address(NamedTuple):
    group: str
    node: str
    device: str = ""
    """Empty for the edge node's own metrics."""

    @classmethod
    def parse(cls, text: str) -> Self:
        parts = text.split("/")
        if len(parts) not in (2, 3) or not all(parts) or parts[0] == NAMESPACE:
            raise ValueError(
                f"must be GROUP/NODE or GROUP/NODE/DEVICE, without {NAMESPACE} or a message type"
            )
        return cls(*parts)

    def __str__(self) -> str:
        return "/".join(filter(None, self))

    @property
    def edge_node(self) -> "Address":
        return Address(self.group, self.node)

    def topic(self, verb: str) -> str:
        if self.device:
            return f"{NAMESPACE}/{self.group}/D{verb}/{self.node}/{self.device}"
        return f"{NAMESPACE}/{self.group}/N{verb}/{self.node}"

    @property
    def subscription(self) -> str:
        """An edge node numbers the messages of all its devices in one sequence, so all must be heard."""
        return f"{NAMESPACE}/{self.group}/+/{self.node}/#"


def parse_topic(topic: str) -> tuple[Address, str] | None:
    """The address and the verb, if it is a topic of an edge node or a device."""
    match topic.split("/"):
        case [namespace, group, kind, node, *device] if namespace == NAMESPACE and kind[1:] in VERBS:
            if (kind[0], len(device)) in (("N", 0), ("D", 1)) and all(device):
                return Address(group, node, *device), kind[1:]
    return None
