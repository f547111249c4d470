"""From a file of published tables to one plain table, with a row for each age.

    one below another      a column says which year or sex     HMD, HFD, UN
                           or a title above each does
    side by side           a row above the headings says       ONS, SSA
                           or the headings do                  HMD's death rates, qx_female
    a row for each figure  a column names the measure          WHO, Eurostat, Statistics Canada

A column that is not chosen loses its heading but keeps its place, so that errors can point to it.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace

from instar.errors import InputError
from instar.io.life_tables.ages import is_age
from instar.io.life_tables.choice import PERIOD, SEX_WORD, Choice, several, sex_of, subject
from instar.io.life_tables.headings import BIRTHS, SURVIVAL, age_position, meaning
from instar.io.tables import cells
from instar.io.tables.cells import Cell
from instar.io.tables.sheets import Row, Sheet, aligned_header

HEADER_ROWS = 50
HEADER_COLUMNS = 400
"""How far into a sheet to look for headings."""

_SAMPLE_ROWS = 500
_MOST_LABELS_NAMED = 3
_VALUE_HEADINGS = ("factvaluenumeric", "numericvalue", "numeric", "obsvalue", "value", "val")
_TITLED_MEASURES = {
    r"death rates?|mortality rates?": "death rate",
    r"probabilit(y|ies) of d(ying|eath)|death probabilit": "qx",
    r"fertility rates?": "ASFR",
}


@dataclass(frozen=True)
class Grid:
    above: list[Row]
    header: Row
    rows: list[Row]
    age: int
    """The position of the ages."""
    indicator: int | None = None
    """The position of the column that says what each row's figure is."""
    measure: str | None = None
    """What the figures are, if neither the headings nor a column say."""
    sex: str | None = None
    """Whose table it is, where the file says."""

    def labels(self, position: int) -> list[str]:
        """The cells of a column, in the rows that have an age."""
        return [cells.label(row.at(position)) for row in self.rows if is_age(row.at(self.age))]

    def headed(self, headings: dict[int, Cell]) -> Grid:
        own = [headings.get(i, cell) for i, cell in enumerate(self.header.cells)]
        return replace(self, header=Row(self.header.line, own))


def one_table(sheet: Sheet, choice: Choice, measure: str | None = None) -> tuple[Sheet, str | None]:
    """The chosen table and its sex; or the sheet as it is, if it has none of these layouts.

    `measure` is the heading for figures that the file does not name.
    """
    grid = _find_grid(sheet.rows, measure)
    if grid is None:
        return sheet, None
    grid = _chosen_columns(_with_titles_as_columns(grid), choice)
    grid = _chosen_rows(grid, choice)
    title_sex = sex_of(_title(grid))
    if grid.sex is None and title_sex is not None and measure is None:
        if "sex" in choice.wanted:
            choice.select("sex", [title_sex])
        grid = replace(grid, sex=title_sex)
    _refuse_several(grid)
    if grid.indicator is not None:
        grid = _spread(grid, grid.indicator, sheet)
    return replace(sheet, rows=[grid.header, *grid.rows]), grid.sex


def has_layout(sheet: Sheet) -> bool:
    return _find_grid(sheet.rows, None) is not None


def _find_grid(rows: list[Row], measure: str | None) -> Grid | None:
    for position, row in enumerate(rows[:HEADER_ROWS]):
        below = rows[position + 1 :]
        if not 1 < len(row.cells) <= HEADER_COLUMNS or not any(map(cells.is_text, row.cells)):
            continue
        down_the_side = {other.at(0) for other in below[:_SAMPLE_ROWS]}
        if len(down_the_side & {cell for cell in row.cells if cells.is_text(cell)}) > 1:
            return None  # these are a matrix's stage names
        header = aligned_header(row, below)
        above = rows[:position]
        if above and len(above[-1].filled()) > 1:
            # The heading of the ages is often a cell that spans two rows.
            header = Row(row.line, [_age_from(above[-1], i, c) for i, c in enumerate(header.cells)])
        age = _age_column(header, below[:_SAMPLE_ROWS])
        if age is None or is_age(header.at(age)):
            continue
        grid = Grid(above, header, below, age)
        if meaning(header.at(age)) != "age":
            grid = grid.headed({age: "age"})
        if any(_is_measure(SEX_WORD.sub("", cells.label(cell))) for cell in header.cells):
            return grid
        if _figure_columns(grid):
            indicator = _indicator_column(grid)
            named = _titled_measure(_title(grid)) or measure
            if indicator is not None or named is not None:
                return replace(grid, indicator=indicator, measure=named)
    return None


def _age_from(upper: Row, position: int, cell: Cell) -> Cell:
    return upper.at(position) if cell == "" and meaning(upper.at(position)) == "age" else cell


def _age_column(header: Row, rows: list[Row]) -> int | None:
    """By its heading, or else by labels such as 5-9."""
    named = age_position(header.cells)
    if named is not None:
        labels = [cells.label(row.at(named)) for row in rows]
        if sum(is_age(label) and not PERIOD.fullmatch(label) for label in labels) > 1:
            return named
    for position in range(len(header.cells)):
        labels = [cells.label(row.at(position)) for row in rows]
        classes = [
            label
            for label in labels
            if is_age(label) and cells.is_text(label) and not PERIOD.fullmatch(label)
        ]
        if len(set(classes)) > 2 and len(classes) > len(rows) / 2:
            return position
    return None


def _is_measure(heading: Cell) -> bool:
    return meaning(heading) in (*SURVIVAL, *BIRTHS, "years lived")


def _title(grid: Grid) -> str:
    return " ".join(cells.label(cell) for row in grid.above for cell in row.cells)


def _titled_measure(title: str) -> str | None:
    found = [name for form, name in _TITLED_MEASURES.items() if re.search(form, title, re.I)]
    scale = re.search(r"per 1[0, ]+0", title)
    return f"{found[0]} {scale[0] if scale else ''}".strip() if len(found) == 1 else None


def _figure_columns(grid: Grid) -> list[int]:
    """The columns of figures whose headings name no measure: Value, or sexes, or years."""
    subjects = [subject(cell) for cell in grid.header.cells]
    for heading in _VALUE_HEADINGS:
        if heading in subjects:
            return [subjects.index(heading)]
    return [i for i, cell in enumerate(grid.header.cells) if _tag(cell)]


def _indicator_column(grid: Grid) -> int | None:
    rows = [row for row in grid.rows if is_age(row.at(grid.age))]
    for position in range(len(grid.header.cells)):
        labels = {cells.label(row.at(position)) for row in rows}
        # M for male and F for female would pass for mx and fx.
        if any(_is_measure(label) for label in labels if cells.is_text(label) and len(label) > 1):
            return position
    return None


def _tag(cell: Cell) -> dict[str, str]:
    """The sex or the year, if that is all that the cell says."""
    text = cells.label(cell)
    if PERIOD.fullmatch(text):
        return {"year": text}
    sex = sex_of(text) if SEX_WORD.fullmatch(text) else None
    return {"sex": sex} if sex else {}


def _title_tags(row: Row) -> dict[str, str]:
    if len(set(row.filled())) > 1:
        return {}
    text = cells.label(row.filled()[0])
    year = PERIOD.search(text)
    tags = {"sex": sex_of(text), "year": year[0] if year else None}
    return {about: label for about, label in tags.items() if label}


def _with_titles_as_columns(grid: Grid) -> Grid:
    """Where each table has a title such as "Females", a column that repeats it for every row."""
    current: dict[str, str] = {}
    for row in grid.above:
        current |= _title_tags(row)
    tagged = []
    for row in grid.rows:
        if tags := _title_tags(row):
            current = current | tags
        elif is_age(row.at(grid.age)):
            tagged.append((row, current))
    varying = [about for about in current if len({tags.get(about) for _, tags in tagged}) > 1]
    if not varying:
        return grid
    width = max(len(row.cells) for row in (grid.header, *grid.rows))

    def extended(row: Row, extra: list[str]) -> Row:
        return Row(row.line, [*(row.at(i) for i in range(width)), *extra])

    rows = [extended(row, [tags.get(about, "") for about in varying]) for row, tags in tagged]
    return replace(grid, header=extended(grid.header, varying), rows=rows)


def _column_tags(grid: Grid) -> dict[int, dict[str, str]]:
    """By position, the sex and year that a column is of."""
    headings = grid.header.cells
    tags: dict[int, dict[str, str]] = {i: {} for i in range(len(headings))}
    for band in grid.above[-2:]:
        if len({cell for cell in band.cells if _tag(cell)}) > 1:
            current: dict[str, str] = {}
            for i in tags:
                current = _tag(band.at(i)) or current
                tags[i] |= current
    if grid.indicator is not None or grid.measure is not None:
        return {i: tags[i] | _tag(headings[i]) for i in _figure_columns(grid)}
    sexes = {i: sex for i, cell in enumerate(headings) if (sex := sex_of(cells.label(cell)))}
    if len({sex for i, sex in sexes.items() if meaning(_sexless(headings[i])) in SURVIVAL}) > 1:
        for i, sex in sexes.items():
            tags[i]["sex"] = sex
    return {i: own for i, own in tags.items() if i != grid.age}


def _sexless(heading: Cell) -> str:
    return SEX_WORD.sub("", cells.label(heading)).strip(" _-.,()")


def _chosen_columns(grid: Grid, choice: Choice) -> Grid:
    tags = _column_tags(grid)
    kept = list(tags)
    undecided = {}
    for about in ("sex", "year"):
        labels = list(dict.fromkeys(tags[i][about] for i in kept if about in tags[i]))
        if labels and about in choice.wanted:
            chosen = choice.select(about, labels)
            kept = [i for i in kept if about not in tags[i] or tags[i][about] in chosen]
        elif len(labels) > 1:
            undecided[about] = labels
    if undecided:
        raise several(undecided)
    headings: dict[int, Cell] = {i: "" for i in tags if i not in kept}
    for i in kept:
        if grid.indicator is not None:
            headings[i] = "value"
        elif grid.measure is not None:
            headings[i] = grid.measure
        elif "sex" in tags[i] and not meaning(grid.header.at(i)):
            headings[i] = _sexless(grid.header.at(i))
    sex = next((tags[i]["sex"] for i in kept if "sex" in tags[i]), None)
    return replace(grid.headed(headings), sex=sex)


def _subjects(grid: Grid) -> dict[int, str]:
    """What each column is about. One of sexes is known by its cells, whatever its heading."""
    subjects = {i: subject(cell) for i, cell in enumerate(grid.header.cells) if i != grid.age}
    if "sex" not in subjects.values():
        sample = replace(grid, rows=grid.rows[:_SAMPLE_ROWS])
        for i in subjects:
            if all("sex" in _tag(label) for label in sample.labels(i) or [""]):
                return subjects | {i: "sex"}
    return subjects


def _chosen_rows(grid: Grid, choice: Choice) -> Grid:
    subjects = _subjects(grid)
    for position, about in subjects.items():
        own_name = subject(grid.header.at(position))
        condition = next((name for name in (about, own_name) if name in choice.wanted), None)
        if condition is not None:
            chosen = choice.select(condition, grid.labels(position))
            rows = [row for row in grid.rows if cells.label(row.at(position)) in chosen]
            grid = replace(grid, rows=rows)
    for position, about in subjects.items():
        if about in ("year", "sex", *choice.wanted) and len(set(grid.labels(position))) == 1:
            sex = sex_of(grid.labels(position)[0]) if about == "sex" else None
            grid = replace(grid.headed({position: ""}), sex=sex or grid.sex)
    return grid


def _refuse_several(grid: Grid) -> None:
    """If ages repeat, name the columns that tell the tables apart."""
    keys = grid.labels(grid.age)
    if grid.indicator is not None:
        keys = [
            f"{age} {name}" for age, name in zip(keys, grid.labels(grid.indicator), strict=True)
        ]
    tables = max(Counter(keys).values(), default=0)
    if tables < 2:
        return
    subjects = _subjects(grid)
    telling: dict[tuple[int, ...], tuple[str, list[str]]] = {}
    # Of columns that say the same, such as Sex and SexID, the familiar one is named.
    for position in sorted(subjects, key=lambda i: subjects[i] not in ("sex", "year", "country")):
        heading = cells.label(grid.header.at(position))
        if not heading or meaning(heading) not in (None, "age") or heading == "value":
            continue
        labels = grid.labels(position)
        numbering = {label: k for k, label in enumerate(dict.fromkeys(labels))}
        splits_an_age = len(set(zip(keys, labels, strict=True))) > len(set(keys))
        if splits_an_age and len(numbering) <= tables:
            name = subjects[position] if subjects[position] in ("sex", "country") else heading
            telling.setdefault(tuple(numbering[label] for label in labels), (name, list(numbering)))
    if telling:
        raise several(dict(list(telling.values())[:_MOST_LABELS_NAMED]))


def _spread(grid: Grid, indicator: int, sheet: Sheet) -> Grid:
    """From a row for each figure to a column for each measure."""
    position = grid.header.cells.index("value")
    by_age: dict[Cell, dict[Cell, Cell]] = {}
    lines: dict[Cell, int] = {}
    for row in grid.rows:
        age, name, figure = (row.at(i) for i in (grid.age, indicator, position))
        if cells.is_number(figure) or is_age(age):
            if name in by_age.setdefault(age, {}):
                cause = f"it repeats the figure for age {cells.label(age)}"
                raise InputError(f"line {row.line}", cause, "Keep one, or choose with --where.")
            by_age[age][name] = "" if cells.is_gap(figure) else sheet.number(row, position)
            lines.setdefault(age, row.line)
    names = list(dict.fromkeys(name for figures in by_age.values() for name in figures))
    rows = [
        Row(lines[age], [age, *(figures.get(name, "") for name in names)])
        for age, figures in by_age.items()
    ]
    header = Row(grid.header.line, [grid.header.at(grid.age), *names])
    return replace(grid, header=header, rows=rows, age=0, indicator=None)
