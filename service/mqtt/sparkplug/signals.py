"""From news of a device to what a loop's subscriptions read, and from a command to a metric's value."""

from service.config.signals import CommandSettings
from service.config.sparkplug import Address
from service.mqtt.command_format import CommandFormat
from service.mqtt.loop_subscriptions import Subscription
from service.mqtt.payloads import Payload
from service.mqtt.sparkplug.codec import encode_command
from service.mqtt.sparkplug.datatypes import BOOLEAN, DataType, Value, datatype
from service.mqtt.sparkplug.device import Device, Tag
from service.mqtt.sparkplug.session import News
from service.values import excerpt, to_number, to_switch


class MetricPayload(Payload):
    """Holds a metric, or whether its device is alive, or why there is no value."""

    __slots__ = ("_content",)

    def __init__(self, content: Tag | bool | ValueError, retained: bool = False) -> None:
        super().__init__(b"", retained)
        self._content = content

    @property
    def value(self) -> Value:
        if isinstance(self._content, ValueError):
            raise self._content
        return self._content if isinstance(self._content, bool) else self._content.value()


def payload_for(subscription: Subscription, news: News, retained: bool = False) -> Payload | None:
    """None where the news, which is of the subscription's device, says nothing to it."""
    if subscription.overheard != news.commanded:
        return None
    if subscription.metric is None:
        return None if news.alive is None else MetricPayload(news.alive)
    if (tag := news.values.get(subscription.metric)) is not None:
        if news.trouble is None or subscription.metric in news.device.current:
            return MetricPayload(tag, retained)
    elif news.alive:
        return MetricPayload(ValueError(news.device.lacks(subscription.metric)))
    if news.trouble and subscription.metric not in news.device.current:
        return MetricPayload(ValueError(news.trouble))
    return None


class MetricCommand:
    """Writes a command as its metric's own data type."""

    def __init__(self, settings: CommandSettings) -> None:
        self._settings, self._metric = settings, settings.metric or ""
        self.address = Address.parse(settings.sparkplug or "")
        self.topic = self.address.topic("CMD")
        self._text = CommandFormat(settings)
        self._number = CommandFormat(settings.model_copy(update={"relay": None}))
        self._integer = CommandFormat(settings.model_copy(update={"relay": None, "decimals": 0}))

    def write(self, device: Device, value: float, milliseconds: int) -> bytes:
        """Raises ValueError, with the reason, where it cannot be written."""
        if (tag := device.tags.get(self._metric)) is None:
            raise ValueError(device.absence or device.lacks(self._metric))
        return encode_command(tag.path, self._convert(tag.kind, value), device.has_alias(tag), milliseconds)

    def obstacle(self, device: Device) -> str | None:
        """Why some command within the range could not be written, if there is one."""
        low, high = self._settings.range
        try:
            for value in (low, high) if self._settings.relay else (low, (low + high) / 2, high):
                self.write(device, value, 0)
        except ValueError as error:
            return str(error)
        return None

    def _convert(self, kind: DataType, value: float) -> Value:
        settings, text = self._settings, self._text.write(value).decode()
        what = f"the data type of {excerpt(self._metric)} is {kind.name}"
        if kind.field == "string_value":
            return text
        if not kind.field:
            raise ValueError(f"{what}, which takes no number")
        if kind == datatype(BOOLEAN):
            if value not in settings.range:
                raise ValueError(f"{what}, so the command needs a `relay`")
            on = {"0": False, "1": True}.get(text, to_switch(text)) if settings.relay else None
            return (value == settings.range[1]) == (settings.scale > 0) if on is None else on
        try:
            # A relay's `on` and `off` may be the numbers to send.
            number = to_number(text if settings.relay else None)
        except ValueError:
            number = float((self._integer if kind.bits else self._number).write(value))
        else:
            number = round(number) if kind.bits else number
        if not kind.limits[0] <= number <= kind.limits[1]:
            raise ValueError(f"{what}, which cannot hold {number:g}; check `range` and `scale`")
        if kind.bits and not settings.relay and not self._tells_apart():
            raise ValueError(f"{what}, and no two whole numbers are within `range`; check `scale`")
        return int(number) if kind.bits else number

    def _tells_apart(self) -> bool:
        return len(set(map(self._integer.write, self._settings.range))) == 2
