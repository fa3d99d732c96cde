"""The style sheets of notebooks and reports."""

# These rules reach a notebook too, so they are scoped and take their greys from the background.
SHARED = """
.specope .wide { overflow-x: auto; }
.specope table { border-collapse: collapse; table-layout: auto; margin: .6em 0;
  font-variant-numeric: tabular-nums; }
.specope th, .specope td { padding: .35em .6em; text-align: left; vertical-align: top;
  border-bottom: 1px solid #8884; }
.specope td { white-space: nowrap; }
.specope tbody th { font-weight: normal; min-width: 9em; max-width: 22em; white-space: normal; }
.specope tbody th, .specope li, .specope p, .specope bdi { overflow-wrap: anywhere; }
.specope li { margin: .4em 0; }
.specope .headline { font-size: 1.2em; margin-bottom: .2em; }
.specope .quiet { opacity: .75; margin-top: .2em; }
.specope .doubt { color: #8f3a00; background: #ffe9d6; padding: .1em .35em; border-radius: .25em;
  white-space: nowrap; }
"""
PAGE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: white; max-width: 62em;
  margin: 2em auto; padding: 0 1.2em; }
h1 { font-size: 1.6em; margin-bottom: .1em; }
h2 { font-size: 1.15em; margin: 1.8em 0 .4em; }
p, ul { max-width: 52em; }
ul { padding-left: 1.3em; }
img { display: block; width: 100%; max-width: 37em; margin-top: 1em; }
img.broad { min-width: 44em; max-width: none; }
img.narrow { max-width: 29em; }
.details { margin-top: 3em; border-top: 2px solid #8886; }
.details h1 { font-size: 1.35em; }
small { display: block; font-size: .9em; color: #59636e; }
.conclusion { border-left: .35em solid #1765a8; background: #f1f6fb; padding: .2em 1em;
  margin: 1.2em 0; }
.conclusion.doubted { border-color: #b84a00; background: #fff6ee; }
.conclusion p:first-child { font-size: 1.2em; font-weight: 600; }
.specope .facts td { white-space: normal; overflow-wrap: anywhere; }
.specope .facts th { color: #59636e; }
.hint { display: none; }
.specope td bdi { white-space: normal; }
.specope .facts th { width: 13em; }
footer { margin-top: 2.5em; font-size: .85em; color: #59636e; }
@media screen and (max-width: 46em) {
  body { margin: 1em auto; padding: 0 .9em; }
  .specope tbody th { min-width: 0; overflow-wrap: break-word; }
  .specope .few { font-size: .82em; }
  .specope .few th, .specope .few td { padding: .35em .6em .35em 0; }
  .specope .many, .specope .many tbody { display: block; }
  .specope .many thead, .specope .many td:empty { display: none; }
  .specope .many tr { display: flex; flex-direction: column; padding: .5em 0;
    border-bottom: 1px solid #8884; }
  .specope .many tbody th { order: -1; font-weight: 600; max-width: none; }
  .specope .many tbody th, .specope .many td { border: 0; padding: .05em 0; }
  .specope .many td:not(:empty) { display: grid; grid-template-columns: 45% 1fr; gap: .6em;
    white-space: normal; overflow-wrap: anywhere; }
  .specope .many td::before { content: attr(data-head); color: #59636e; }
  .hint { display: block; }
  .specope .facts th { width: 40%; }
}
@page { margin: 16mm; }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; print-color-adjust: exact; }
  img.broad { min-width: 0; }
  .details { break-before: page; border: 0; margin: 0; }
  h2, h2 + p { break-after: avoid; }
  p, tr, li, footer, .few, .conclusion { break-inside: avoid; }
  .specope .wide { overflow: visible; }
  .specope .many { font-size: .88em; }
  .specope th, .specope td { padding: .25em .45em; }
  .specope .many tbody th { min-width: 6em; }
}
"""
