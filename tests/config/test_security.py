from pathlib import Path

import pytest

from supercharger import config
from supercharger.errors import InputError
from tests import certificates

TEXT = (Path(__file__).parents[2] / "examples" / "edge.toml").read_text()
SECRET = "73519046"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("access")
    certificates.issue(made)
    certificates.openssl(made, "ec -in client.key -aes128 -passout pass:word -out locked.key")
    certificates.openssl(made, "x509 -in ca.pem -outform der -out ca.der")
    (made / "cut.pem").write_text((made / "ca.pem").read_text()[:200])
    (made / "one-line").write_text(f"{SECRET}\n")
    (made / "two-lines").write_text(f"{SECRET}\n{SECRET}\n")
    (made / "empty").touch()
    return made


def load(folder, peer="", tls=""):
    text = TEXT.replace("asn = 64501", f"asn = 64501\n{peer}")
    if tls:
        text = text.replace("[[switch]]", f"[[switch]]\ntls = {{ {tls} }}")
    (folder / "edge.toml").write_text(text)
    return config.load(folder / "edge.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_is_found_beside_the_config_however_it_was_saved(folder, encoding):
    (folder / "password").write_bytes(f"{SECRET} é \r\n\r\n".encode(encoding))
    for line in 'password_file = "password"', f'password = "{SECRET} é"':
        loaded = load(folder, line)
        assert [peer.reveal_password() for peer in loaded.peers] == [None, f"{SECRET} é"]
        assert SECRET not in f"{loaded!r} {loaded.peers[1].model_dump_json()}"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"password = {SECRET}", "peer[2].password: must be text in quotes"),
        (f"password = {SECRET}x", "not valid TOML"),
        (f'password = "{SECRET * 11}"', "1 to 80 bytes"),
        (f'password = "{SECRET}\\n"', "one line"),
        (f'pasword = "{SECRET}"', "Did you mean password?"),
        (f'password_file = "{SECRET}"', "password_file: cannot open this file: No such file"),
        ('password_file = "two-lines"', "one line"),
        ('password_file = "empty"', "1 to 80 bytes"),
        ('password_file = "."', "is a directory"),
        (f'password = "{SECRET}"\npassword_file = "one-line"', "not both"),
        (f'[[peer.bfd]]\npassword = "{SECRET}"', "peer[2].bfd: must be a section"),
        (f'[peer.ttl_security]\npassword = "{SECRET}"', "ttl_security: must be a boolean"),
        (f'[peer.mac]\npassword = "{SECRET}"', "must be text in quotes"),
        (f'[peer.export]\npassword = "{SECRET}"', 'must be "own"'),
        ("graceful_restart_s = 4096", "4095"),
    ],
)
def test_a_mistake_is_explained_without_the_secret(folder, line, message):
    with pytest.raises(InputError) as raised:
        load(folder, line)
    assert message in str(raised.value)
    assert SECRET not in str(raised.value).replace(str(folder), "")


CLIENT = 'ca = "ca.pem", certificate = "client.pem"'


@pytest.mark.parametrize(
    ("tls", "message"),
    [
        ('ca = "absent.pem"', "absent.pem: no such file"),
        ('ca = "ca.key"', "ca.key holds no certificate in PEM format"),
        ('ca = "ca.der"', "ca.der holds no certificate in PEM format"),
        ('ca = "cut.pem"', "damaged"),
        ('cert = "client.pem"', "tls.ca: is missing"),
        (CLIENT, "both certificate and key"),
        (f'{CLIENT}, key = "client.pem"', "holds no private key"),
        (f'{CLIENT}, key = "switch.key"', "key values mismatch"),
        (f'{CLIENT}, key = "locked.key"', "passphrase"),
        (f'{CLIENT}, key = "-----BEGIN PRIVATE KEY-----{SECRET}"', "must be the name of a file"),
    ],
)
def test_wrong_tls_files_are_named(folder, tls, message):
    with pytest.raises(InputError, match=r"switch\[1\]\.tls") as raised:
        load(folder, tls=tls)
    assert message in str(raised.value)
    assert SECRET not in str(raised.value)
