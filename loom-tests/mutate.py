#!/usr/bin/env python3
"""Shows that the models can fail: each must catch the faults that mutations.toml names for it.

    loom-tests/mutate.py           every mutation
    loom-tests/mutate.py WORD...   those whose name or models contain one of the words
    loom-tests/mutate.py --table   the table in docs/testing.md

All of them are compiled at once into a temporary copy of the tree, and an environment variable
turns one on. Needs Python 3.11.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MUTATIONS = tomllib.loads((ROOT / "loom-tests/mutations.toml").read_text("utf-8"))
TIME_LIMIT_SECONDS = 600
SWITCH = """
fn mutated(name: &str) -> bool {
    static ON: std::sync::OnceLock<String> = std::sync::OnceLock::new();
    ON.get_or_init(|| std::env::var("MUTATION").unwrap_or_default()) == name
}
"""
problems = []


def problem(text):
    problems.append(text)
    print(text, flush=True)


def pattern(code):
    """Matches `code` however it is wrapped, and captures the part between « and »."""
    marks = {"«": "(", "»": ")"}
    parts = re.findall(r"«?(?:\w+|\S)»?", code)
    return r"\s*".join("".join(marks.get(c, re.escape(c)) for c in part) for part in parts)


def apply_all(tree):
    """Puts each mutation behind its switch, and returns the names of those that still apply."""
    edits, applied = {}, []
    for name, mutation in MUTATIONS.items():
        path = tree / "src" / mutation["file"]
        source = path.read_text("utf-8") if path.exists() else ""
        found = list(re.finditer(pattern(mutation["code"]), source))
        if len(found) != 1:
            problem(f"DOES NOT APPLY ({len(found)} matches): {name}")
            continue
        start, end = found[0].span(1)
        opening = f"(if crate::mutated({json.dumps(name)}) {{ {mutation['with']} }} else {{ "
        # Of two that start together, the longer opens first.
        edits.setdefault(path, []).extend([(start, -end, opening), (end, 0, " })")])
        applied.append(name)
    for path, insertions in edits.items():
        source = path.read_text("utf-8")
        for at, _, text in sorted(insertions, reverse=True):
            source = source[:at] + text + source[at:]
        path.write_text(source, "utf-8")
    library = tree / "src/lib.rs"
    library.write_text("#![allow(warnings)]\n" + library.read_text("utf-8") + SWITCH, "utf-8")
    return applied


def build(tree):
    """Returns the command that runs each model, by the model's own name."""
    # Another version keeps these artifacts apart from the real ones, beside shared dependencies.
    manifest = tree / "loom-tests/Cargo.toml"
    manifest.write_text(manifest.read_text().replace('"0.0.0"', '"0.0.0-mutated"'))
    target = os.environ.get("CARGO_TARGET_DIR", ROOT / "target")
    cargo = "cargo test -p pagepool-loom --no-run --message-format json-render-diagnostics"
    command = [*cargo.split(), "--target-dir", Path(target).resolve()]
    messages = subprocess.check_output(command, cwd=tree, text=True).splitlines()
    models = {}
    for binary in filter(None, (json.loads(line).get("executable") for line in messages)):
        listing = subprocess.check_output([binary, "--list"], text=True)
        for path in re.findall(r"^(.*): test$", listing, re.MULTILINE):
            models[path.split("::")[-1]] = [binary, "--exact", path, "--nocapture"]
    return models


def failure(command, mutation):
    """The first panic of a model with `mutation` on, or None if there was none."""
    environment = os.environ | {"MUTATION": mutation, "RUST_BACKTRACE": "0"}
    run = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=TIME_LIMIT_SECONDS
    )
    panic = re.search(r"panicked at .*\n+(.*)", run.stderr)
    return panic[1][:100] if panic and run.returncode != 0 else None


def check(name, models, passing):
    for model in MUTATIONS[name]["models"]:
        if model not in models:
            problem(f"NO SUCH MODEL: {model}")
        elif model not in passing and (panic := failure(models[model], "")):
            problem(f"FAILS UNMUTATED: {model}: {panic}")
        elif panic := failure(models[model], name):
            passing.add(model)
            print(f"caught: {name}\n    by {model}: {panic}", flush=True)
        else:
            problem(f"SURVIVES: {name}\n    in {model}")


def print_table():
    caught = {}
    for name, mutation in MUTATIONS.items():
        for model in mutation["models"]:
            caught.setdefault(model, []).append(name)
    print("| Model | Fails when |\n|---|---|")
    for model, names in caught.items():
        print(f"| `{model}` | {'; '.join(names)} |")


def main(words):
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch) / "pagepool"
        ignored = shutil.ignore_patterns("target", ".git")
        shutil.copytree(ROOT, tree, ignore=ignored, copy_function=shutil.copy)
        applied = apply_all(tree)
        models = build(tree)
    named = {model for mutation in MUTATIONS.values() for model in mutation["models"]}
    for model in sorted(models.keys() - named):
        problem(f"HAS NO MUTATION: {model}")
    about = lambda name: " ".join([name, *MUTATIONS[name]["models"]])
    chosen = [name for name in applied if any(word in about(name) for word in words or [""])]
    passing = set()
    for name in chosen:
        check(name, models, passing)
    print(f"\n{len(chosen)} mutations, {len(problems)} problems", *problems, sep="\n")
    return 1 if problems or not chosen else 0


if __name__ == "__main__":
    sys.exit(print_table() if sys.argv[1:] == ["--table"] else main(sys.argv[1:]))
