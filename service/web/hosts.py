"""Which names the server answers to.

A web page can point its own name at this machine and then read from the server: DNS rebinding. The `Host`
header of such a request is the page's name.
"""

from ipaddress import ip_address

from service.config.http import HttpSettings, host_name


def is_loopback(name: str) -> bool:
    try:
        return ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"


def is_known(header: str, local_address: str, settings: HttpSettings) -> bool:
    """`local_address` is where the request came in, which is how probes and scrapers name a pod."""
    name = host_name(header)
    known = (host_name(local_address), host_name(settings.listen), *(settings.allowed_hosts or ()))
    return bool(name) and (is_loopback(name) or name in known)
