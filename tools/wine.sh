#!/usr/bin/env bash
# Installs the project in a Windows Python under Wine, and runs the demo and tests there.
#
#   tools/wine.sh FOLDER [PYTEST ARGUMENTS]     by default, the quick tests
#
# It needs x86-64 Linux with wine, wine64 and micromamba. Wine's prefix and the Python are kept in
# FOLDER, and are used again by the next run.
set -euo pipefail
(($#)) || { sed -n '2,7s/^# \?//p' "$0" && exit 2; }
mkdir -p "$1"
folder=$(realpath "$1")
shift
(($#)) || set -- -m "not slow"
cd "$(dirname "${BASH_SOURCE[0]}")/.."

PYTHON_VERSION=3.11
python_home=$folder/python

if [[ ! -e $python_home/python.exe ]]; then
    micromamba create -q -y -p "$python_home" --platform win-64 -c conda-forge \
        "python=$PYTHON_VERSION" pip
    # On Linux, micromamba puts pip where a Linux Python would look for it.
    cp -r "$python_home/lib/python$PYTHON_VERSION/site-packages/." "$python_home/Lib/site-packages"
    rm -rf "${python_home:?}/lib" "${python_home:?}/bin"
fi

# The wheels are fetched from outside Wine, so that it needs no network. pip would judge the
# platform markers by this system, so those lines are dropped, and what Windows needs is added.
python3 - >"$folder/requirements.txt" <<'PYTHON'
import pathlib, tomllib

settings = tomllib.loads(pathlib.Path("pyproject.toml").read_text(encoding="utf-8"))
project = settings["project"]
lines = project["dependencies"] + project["optional-dependencies"]["test"]
lines += settings["build-system"]["requires"] + ["colorama", "tzdata"]
print(*(line for line in lines if ";" not in line), sep="\n")
PYTHON
python3 -m pip download -qq --dest "$folder/wheels" --platform win_amd64 --only-binary=:all: \
    --python-version "$PYTHON_VERSION" --requirement "$folder/requirements.txt"

# Wine's own ucrtbase lacks functions that NumPy calls, and its debugger would hang after a crash.
# The rest of this system's environment, such as pip's paths, would mislead the Windows programs.
in_wine() {
    env -i HOME="$folder" PATH="$PATH" LANG=C.UTF-8 WINEPREFIX="$folder/prefix" WINEDEBUG=-all \
        WINEPATH="Z:$python_home;Z:$python_home/Library/bin" \
        WINEDLLOVERRIDES="mscoree,mshtml=;ucrtbase=n,b;winedbg.exe=d" \
        wine "$@" </dev/null 2>&1 | cat # Python under Wine needs its output to be a pipe
}

if [[ ! -d $folder/prefix ]]; then
    in_wine wineboot --init
    in_wine winecfg -v win10
fi
python=$python_home/python.exe
in_wine "$python" -m pip install -q --no-compile --no-index --find-links "Z:$folder/wheels" ".[test]"
in_wine "$python_home/Scripts/aec.exe" demo -o "Z:$folder/demo"
in_wine "$python" -m pytest -p no:cacheprovider "$@"
