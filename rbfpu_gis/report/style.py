"""The report's style sheet."""

STYLE = """
* { box-sizing: border-box; print-color-adjust: exact; -webkit-print-color-adjust: exact }
html { background: #fff; color: #1c242c; font: 14px/1.45 system-ui, "Segoe UI", Helvetica, Arial, sans-serif }
body { max-width: 888px; margin: 0 auto; padding: 32px 24px }
h1 { font-size: 1.8rem; line-height: 1.2; margin: 0 }
h2 { font-size: 1.2rem; margin: 1.8rem 0 .7rem; padding-bottom: .2rem; border-bottom: 1.5px solid #1c242c }
h3 { font-size: 1rem; margin: 1.2rem 0 .3rem }
h1, p, li, td, dd, pre { overflow-wrap: anywhere }
p { margin: .5rem 0 }
a { color: inherit }
header p, footer, figcaption, dt, th, .aside, .tiles span { color: #535e69 }
header p { margin: .2rem 0 1rem }
footer { margin-top: 2rem; font-size: .85rem }
.tiles { display: flex; flex-wrap: wrap; gap: 8px; margin: 1rem 0 .4rem }
.tiles div { flex: 1 1 auto; padding: .5rem .6rem; background: #f1f4f6; border-radius: 4px }
.tiles b { display: block; font-size: 1.35rem }
.tiles span, figcaption, .aside { font-size: .88rem }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: 20px }
figure { margin: 1rem 0; min-width: 0 }
figure > svg { display: block; width: 100%; overflow: visible }
figcaption b { color: #1c242c }
svg text { font-size: 11px; fill: #414b55 }
.ground { fill: #f1f4f6 }
.axis, .bar, .rule { fill: none; stroke: #8a949e }
.bar { stroke: #1c242c; stroke-width: 1.5 }
.rule { stroke: #dfe4e8 }
.bin { stroke: #59636e; stroke-width: .5 }
.cells { image-rendering: pixelated }
.ink { fill: none; stroke-linecap: round; stroke-linejoin: round; stroke-opacity: .85 }
.patches { fill: none; stroke-width: .6; stroke-opacity: .75 }
.mark circle { fill: none; stroke: #c4161c; stroke-width: 2 }
.mark text { fill: #c4161c; font-size: 13px; font-weight: 700; stroke: #fff; stroke-width: 3; paint-order: stroke }
table { width: 100%; border-collapse: collapse; margin: .4rem 0; font-size: .92rem }
th, td { padding: .2rem .5rem; text-align: left; vertical-align: top; border-bottom: 1px solid #dfe4e8 }
th { font-weight: 600 }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
dl { display: grid; grid-template-columns: 1fr 1fr; gap: 0 20px; margin: .4rem 0; font-size: .92rem }
dl div { display: grid; grid-template-columns: 9.5rem 1fr; padding: .2rem 0; border-bottom: 1px solid #dfe4e8 }
dd { margin: 0 }
ol, ul { padding-left: 1.6rem }
li { margin: .5rem 0; white-space: pre-line }
ol > li::marker { color: #c4161c; font-weight: 700 }
pre { white-space: pre-wrap; padding: .7rem; background: #f1f4f6; border-radius: 4px; font-size: .88rem }
pre span { display: inline-block }
@media screen and (max-width: 640px) { .pair, dl { grid-template-columns: 1fr } }
@page { margin: 15mm }
@media print {
  html { font-size: 11.5px }
  body { max-width: none; padding: 0 }
  a { text-decoration: none }
  h2, h3 { break-after: avoid }
  figure, .pair, .tiles, tr, dl, pre, .together { break-inside: avoid }
}
"""
