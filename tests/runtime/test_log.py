from scans import MASK, image, noisy

import neurotpst as nt
from neurotpst.runtime import log, messages


def test_an_hour_of_progress_is_a_few_sentences(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(log.time, "monotonic", lambda: now)
    with log.logged(True):
        for now in range(3601):
            messages.progress("Bootstrapping", now, 3600)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 11
    assert lines[5] == (
        "Still running after 2 min. The current step is bootstrapping, with 128 of 3,600 done."
    )
    assert lines[-1] == "Finished after 60 min."


def test_verbose_prints_only_whole_statements(capsys):
    nt.denoise(image(noisy()), image(MASK), fwhm=6, verbose=1)
    lines = capsys.readouterr().err.splitlines()
    assert lines[-1].startswith("Finished after")
    assert all(line.endswith(".") for line in lines)
    messages.note("Unheard.")
    assert not capsys.readouterr().err
