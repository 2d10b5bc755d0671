"""Every MQTT topic. `Topics("+")` gives the filters that match all sites."""

from dataclasses import dataclass

ROOT = "linewatch"
MAX_SITE_LENGTH = 64
MAX_PREFIX_LENGTH = 128


@dataclass(frozen=True)
class Topics:
    site: str
    prefix: str = ROOT

    @property
    def events(self) -> str:
        """Each event, in order, at least once."""
        return self._topic("events")

    @property
    def alarms(self) -> str:
        """Retained: the newest event of each standing alarm."""
        return self._topic("alarms")

    @property
    def status(self) -> str:
        """Retained: the daemon's state, and its will."""
        return self._topic("status")

    @property
    def commands(self) -> str:
        """From operators."""
        return self._topic("commands")

    @property
    def replies(self) -> str:
        """The answers to commands."""
        return self._topic("replies")

    @property
    def reads(self) -> str:
        """From an AMI head end."""
        return self._topic("reads")

    @property
    def link(self) -> str:
        """Retained: 1 or 0 from a site's mosquitto bridge, if it has one."""
        return self._topic("link")

    def _topic(self, leaf: str) -> str:
        return f"{self.prefix}/{self.site}/{leaf}"


def split_topic(topic: str, prefix: str = ROOT) -> tuple[str, str] | None:
    """The site and the last level, such as `events`; None if the topic is not one of ours."""
    levels = topic.rsplit("/", 2)
    return (levels[1], levels[2]) if len(levels) == 3 and levels[0] == prefix else None


def prefix_problem(prefix: str) -> str | None:
    """Why `prefix` can't be the first levels of a topic, if it can't."""
    if len(prefix) > MAX_PREFIX_LENGTH or prefix.startswith("$") or not all(prefix.split("/")):
        return (
            f'give up to {MAX_PREFIX_LENGTH} characters, as in "grid/north": no empty level, and no $ first'
        )
    return next(filter(None, map(site_problem, prefix.split("/"))), None)


def site_problem(site: str) -> str | None:
    """Why `site` can't be a level of a topic, if it can't."""
    if not site or len(site) > MAX_SITE_LENGTH:
        return f"give a name of 1 to {MAX_SITE_LENGTH} characters"
    if site != site.strip() or not site.isprintable() or any(c in site for c in "/+#"):
        return "it is part of MQTT topics, so leave out / + #, control characters and spaces at the ends"
    return None
