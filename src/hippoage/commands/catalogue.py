"""The commands and their keys, read from `configs/`: a command's YAML is also its help."""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path

from hippoage.errors import InputError
from hippoage.records import flatten, read_record
from hippoage.shipped import CONFIGS

COMMANDS = (
    *("demo", "simulate", "check", "connectivity", "train", "evaluate", "predict"),
    *("stats", "compare", "sweep", "validate"),
    *("fade", "rann", "signature", "glm", "bms", "cache", "doctor"),
)

# Bash splits words at "=", so the line is split again here and the part before "=" is cut from the answers.
_SCRIPTS = {
    "bash": """\
_hippoage() {
    local line="${COMP_LINE:0:COMP_POINT}" words
    read -ra words <<< "$line"
    [[ $line == *" " ]] && words+=("")
    COMPREPLY=($(hippoage --complete "${words[@]:1}"))
    [[ ${line##* } == *=* ]] && COMPREPLY=("${COMPREPLY[@]#*=}")
    [[ ${COMPREPLY[0]} == *= ]] && compopt -o nospace 2>/dev/null
    return 0
}
complete -o default -F _hippoage hippoage""",
    "zsh": """\
_hippoage() {
    compadd -S "" -- ${(f)"$(hippoage --complete "${(@)words[2,CURRENT]}")"} || { compset -P "*="; _files }
}
(( $+functions[compdef] )) || { autoload -U compinit && compinit }
compdef _hippoage hippoage""",
}


def overview() -> str:
    rows = "\n".join(f"  {name:<14}{summary(name)}" for name in COMMANDS)
    return (
        f"usage: hippoage COMMAND key=value ...\n\n{rows}\n\n"
        "hippoage COMMAND --help       its keys and an example\n"
        "hippoage COMMAND config=FILE  keys from a YAML file, such as a run's config.yaml\n"
        "hippoage COMMAND --multirun   a run for each of several values, as in seed=0,1,2\n"
        "hippoage COMMAND --cfg job    print the settings, and run nothing; --resolve fills in ${...}\n"
        "hippoage COMMAND --config-dir FOLDER   also take presets and experiments from there\n"
        "hippoage --version\n"
        'hippoage --completion bash    shell completion (or zsh): eval "$(hippoage --completion bash)"'
    )


def summary(command: str) -> str:
    return _header(CONFIGS / f"{command}.yaml")[0]


def command_help(command: str) -> str:
    header = "\n".join(_header(CONFIGS / f"{command}.yaml"))
    choices = "".join(f"\n  {group}={'|'.join(options)}" for group, options in groups(command).items())
    keys = "\n".join(
        f"{prefix}:\n" + "".join(f"  {line}\n" for line in _body(file))
        if prefix
        else "\n".join(_body(file)) + "\n"
        for prefix, file in _files(CONFIGS / f"{command}.yaml")
        if _body(file)
    )
    return (
        f"usage: hippoage {command} key=value ...\n\n{header}\n\n"
        + (f"Presets:{choices}\n\n" if choices else "")
        + "Keys and defaults (write a nested key with dots, as in data.table=FILE):\n\n"
        + keys.replace("${command:}", command)
    )


def default_presets(command: str) -> dict[str, str | None]:
    return {group: option for group, option in _defaults(CONFIGS / f"{command}.yaml") if group}


def groups(command: str, at_least: int = 2, folders: Sequence[Path] = ()) -> dict[str, list[str]]:
    """The config groups of a command that have so many options, with those options, in `folders` too."""
    found = {
        group: sorted(
            {file.stem for folder in (CONFIGS, *folders) for file in (folder / group).glob("*.yaml")}
        )
        for group in default_presets(command)
    }
    if folders:
        found.setdefault(
            "experiment", sorted(file.stem for one in folders for file in one.glob("experiment/*.yaml"))
        )
    return {group: options for group, options in found.items() if len(options) >= at_least}


def completions(words: list[str]) -> list[str]:
    """What the last of the words typed after `hippoage` could become."""
    *before, word = words or [""]
    if not before:
        candidates = [*COMMANDS, "--help", "--version"]
    elif before[0] not in COMMANDS:
        candidates = []
    elif "=" in word:
        candidates = [
            f"{group}={option}" for group, options in groups(before[0]).items() for option in options
        ]
    else:
        keys = [
            key
            for prefix, file in _files(CONFIGS / f"{before[0]}.yaml")
            for key, _ in flatten(read_record(file), f"{prefix}." if prefix else "")
        ]
        candidates = [f"{key}=" for key in [*keys, *groups(before[0])] if key != "defaults"]
    return sorted({candidate for candidate in candidates if candidate.startswith(word)})


def completion_script(shell: str) -> str:
    if shell not in _SCRIPTS:
        raise InputError(f'There is no completion for "{shell}". Give bash or zsh.')
    return _SCRIPTS[shell]


def _defaults(file: Path) -> Iterator[tuple[str, str | None]]:
    """The (group, option) entries of a file's defaults list; included top-level files have no group."""
    for entry in read_record(file).get("defaults", []):
        if isinstance(entry, dict):
            yield from ((name.split()[-1].split("@")[0], option) for name, option in entry.items())
        elif entry != "_self_":
            yield "", entry
            yield from _defaults(CONFIGS / f"{entry}.yaml")


def _files(file: Path) -> Iterator[tuple[str, Path]]:
    yield "", file
    for group, option in dict.fromkeys(_defaults(file)):
        if isinstance(option, str):
            yield group, CONFIGS / group / f"{option}.yaml"


def _header(file: Path) -> list[str]:
    lines = file.read_text(encoding="utf-8").splitlines()
    return [line[2:] for line in takewhile(lambda line: line.startswith("#"), lines)]


def _body(file: Path) -> list[str]:
    """A file's keys with their comments, less a command's header and the defaults list."""
    lines = file.read_text(encoding="utf-8").splitlines()
    if file.stem in COMMANDS and file.parent == CONFIGS:
        lines = lines[len(_header(file)) :]
    kept, in_defaults = [], False
    for line in lines:
        in_defaults = line.startswith("defaults:") or (in_defaults and line.startswith((" ", "-")))
        if line.strip() and not in_defaults and "@package" not in line:
            kept.append(line)
    return kept
