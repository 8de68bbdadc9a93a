import pytest

import inhmm_jax as inhmm


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("cases", "rain"), **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return inhmm.read_table(path, columns, **options)

    return read
