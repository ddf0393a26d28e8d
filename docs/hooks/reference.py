"""A MkDocs hook that makes the reference from the docstrings of all public names."""

import inspect
from typing import Any

from mkdocs.structure.files import File, Files

import polyobs

# A name stands on the page of the layer that defines it.
TOPICS = {
    "Problems and files": ["model", "files"],
    "Designs": ["synthesis", "certify", "policies", "lifted"],
    "Trackers and calibration": ["tracking"],
    "Logs, simulation and C": ["logs", "simulation", "codegen"],
    "Polyhedra": ["geometry"],
    "Invariant sets": ["invariance", "contractive"],
    "Noise-free observers": ["reconstruction"],
    "Figures": ["plot"],
    "Errors": ["errors"],
}

INDEX, PLACEHOLDER = "api.md", "<!-- The site lists every public name here. -->"


def names_by_topic() -> dict[str, dict[str, Any]]:
    """Every public object, under its topic and its name within polyobs."""
    public = {name: getattr(polyobs, name) for name in polyobs.__all__}
    public |= {f"plot.{name}": getattr(polyobs.plot, name) for name in polyobs.plot.__all__}
    topic_of = {layer: topic for topic, layers in TOPICS.items() for layer in layers}
    topics: dict[str, dict[str, Any]] = {topic: {} for topic in TOPICS}
    for name, value in public.items():
        layer = value.__module__.split(".")[1]
        topics.setdefault(topic_of.get(layer, layer.capitalize()), {})[name] = value
    return topics


def page_of(topic: str) -> str:
    return f"api-{topic.lower().replace(',', '').replace(' ', '-')}.md"


def on_config(config: Any) -> None:
    pages = [{"All names": INDEX}, *({topic: page_of(topic)} for topic in names_by_topic())]
    for section in config.nav:
        (entries,) = section.values()
        if isinstance(entries, list) and INDEX in entries:
            entries[entries.index(INDEX)] = {"Python API": pages}


def on_files(files: Files, config: Any) -> Files:
    for topic, members in names_by_topic().items():
        text = "\n\n".join([f"# {topic}", *(f"::: polyobs.{name}" for name in members)])
        files.append(File.generated(config, page_of(topic), content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace(PLACEHOLDER, index()) if PLACEHOLDER in markdown else markdown


def index() -> str:
    """A table for each topic, with a link to each name and the first paragraph of its docstring."""
    lines = []
    for topic, members in names_by_topic().items():
        lines += [f"### {topic}", "", "| Name | Summary |", "|---|---|"]
        for name, value in members.items():
            opening = inspect.cleandoc(value.__doc__).split("\n\n")[0]
            summary = opening.replace("\n", " ").replace("|", "&#124;")
            lines.append(f"| [`{name}`]({page_of(topic)}#polyobs.{name}) | {summary} |")
        lines.append("")
    return "\n".join(lines)
