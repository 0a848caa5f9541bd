from twoway_jax.cli import main
from twoway_jax.runtime import disk


def test_the_command_shows_the_cache_and_clears_only_its_entries(monkeypatch, tmp_path, capsys):
    def output(*words):
        assert main(["cache", *words]) == 0
        return capsys.readouterr().out

    monkeypatch.setenv(disk.VARIABLE, str(tmp_path))
    monkeypatch.setenv(disk.SIZE_VARIABLE, "20")
    (tmp_path / "thesis.tex").touch()
    for clear in ("clear", "--clear"):
        disk.usable_folder().write("a" * 64, bytes(1_200_000))
        assert output() == f"Folder: {tmp_path}\nHolds:  1 file, 1.2 MB, of at most 20 MB\n"
        assert output(clear).startswith("Removed 1 file, 1.2 MB")
        assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "thesis.tex" / "cache"))
    assert "cannot be written to" in output()
    monkeypatch.setenv(disk.VARIABLE, "off")
    assert "is off" in output()
