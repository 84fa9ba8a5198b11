"""A run's own certificate. Only those who hold its key can join the run's scheduler or reach its workers."""

from pathlib import Path

from distributed import Security

FILES = ("tls.crt", "tls.key")


def new_keys() -> dict[str, str]:
    """The content of each of FILES."""
    security = Security.temporary()
    return dict(zip(FILES, (security.tls_ca_file, security.tls_client_key), strict=True))


def security_from(folder: Path) -> Security:
    certificate, key = (str(folder / name) for name in FILES)
    roles = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", certificate), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=certificate, **roles)
