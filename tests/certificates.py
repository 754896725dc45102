"""A certificate authority for one test run."""

import subprocess

_NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"


def openssl(folder, arguments):
    subprocess.run(["openssl", *arguments.split()], cwd=folder, check=True, capture_output=True)


def issue(folder):
    """NAME.pem and NAME.key for ca, which signs switch and client, and for stranger."""
    for name in "ca", "stranger", "switch", "client":
        request = f"req -x509 {_NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.pem"
        if name in ("switch", "client"):
            request += f" -CA ca.pem -CAkey ca.key -addext subjectAltName=DNS:{name}.example"
            request += " -addext basicConstraints=CA:FALSE"
        openssl(folder, request)
