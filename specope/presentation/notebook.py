"""What a notebook shows for a result or an answer."""

from specope.ope.decisions import Answer, SensitivityComparison
from specope.presentation import evidence, markup, numbers, styles
from specope.presentation.dossier import Dossier


def fragment(obj: object) -> str:
    dossier, parts = Dossier.of(obj), []
    if isinstance(obj, SensitivityComparison):
        parts.append(markup.paragraph(markup.text(obj.conclusion), "headline"))
    parts.append(numbers.overview(dossier.subject))
    parts += map(numbers.distribution, dossier.distributions.values())
    if dossier.sensitivity is not None:
        parts.append(numbers.sensitivity(dossier.sensitivity))
    if isinstance(obj, Answer) and dossier.others:
        parts.append(evidence.side_by_side(dossier))
    notes = numbers.remarks({name: result.notes for name, result in dossier.results.items()})
    parts.append(markup.bullets(f"{markup.doubt('Doubt')} {d}" for d in evidence.doubts(dossier)))
    parts.append(markup.bullets((f"Note: {note}" for note in notes), "quiet"))
    # The last two classes keep a notebook from typesetting what lies between dollar signs.
    return (
        f'<div class="specope tex2jax_ignore mathjax_ignore"><style>{styles.SHARED}</style>'
        f"{''.join(parts)}</div>"
    )
