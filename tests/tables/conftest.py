import pytest

from specope.data.tables import read_table


@pytest.fixture
def read_text(tmp_path):
    """Read text, or bytes, as a file."""

    def read(content, name="log.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read
