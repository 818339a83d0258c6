import pytest

from torch_relunmd.cli import main


@pytest.fixture
def relunmd(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder: its exit code, its output and its errors."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            code = main(command.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
