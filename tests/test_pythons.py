"""Builds of Python that were compiled against an older Linux than they run on, as conda's are."""

import ast
import os
import re
import socket
from pathlib import Path

import pytest

from supercharger.bgp import tcp
from supercharger.bgp.interface import Remote
from supercharger.config.security import Tls
from tests import certificates

ROOT = Path(__file__).parents[1]
# What Debian's Python 3.11 has, and conda-forge's 3.11 or 3.14 lacks.
MISSING = re.compile(
    r"os\.(memfd_create|MFD_.*|pidfd_open|P_PIDFD|copy_file_range|RWF_.*)"
    r"|socket\.(TCP_NOTSENT_LOWAT|IPPROTO_MPTCP|SO_INCOMING_CPU|IPV6_(DONTFRAG|.*PATHMTU))"
    r"|signal\.pidfd_send_signal|select\.EPOLLEXCLUSIVE|mmap\.MADV_FREE|fcntl\.F_.*SEAL.*"
)


def names_in(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            yield f"{node.value.id}.{node.attr}"
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_we_use_no_name_that_they_lack():
    files = [f for top in ("controller", "topo", "benchmarks") for f in (ROOT / top).rglob("*.py")]
    assert files
    assert [(f.name, name) for f in files for name in names_in(f) if MISSING.fullmatch(name)] == []


def test_a_session_still_keeps_the_kernels_queue_short(monkeypatch):
    option = 25  # TCP_NOTSENT_LOWAT in linux/tcp.h
    monkeypatch.delattr(socket, "TCP_NOTSENT_LOWAT", raising=False)
    with socket.socket() as sock:
        tcp.prepare_session(sock, Remote(1, 64500))
        assert sock.getsockopt(socket.IPPROTO_TCP, option) == tcp.QUEUE_LIMIT


def test_tls_files_are_still_checked_however_they_were_saved(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    certificates.issue(tmp_path)
    files = {"ca": "ca.pem", "certificate": "client.pem", "key": "client.key"}
    for file in map(tmp_path.joinpath, files.values()):
        file.write_text(file.read_text(), encoding="utf-16")
    context = {"folder": tmp_path}

    assert Tls.model_validate(files, context=context).key == tmp_path / "client.key"
    with pytest.raises(ValueError, match="key values mismatch"):
        Tls.model_validate(files | {"key": "switch.key"}, context=context)
