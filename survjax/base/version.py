"""The installed version."""


def version() -> str:
    from importlib import metadata

    try:
        return metadata.version("survjax")
    except metadata.PackageNotFoundError:
        return "(not installed)"
