import pytest

from tests.support import table_rows, write_table


@pytest.fixture(scope="session")
def rows():
    return table_rows(2500)


@pytest.fixture
def table(tmp_path, rows):
    return write_table(tmp_path / "people.csv", rows)
