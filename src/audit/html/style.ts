import { Markup } from '../../base/markup.ts';

// The series are Okabe and Ito's colours, which stay apart for colour-blind readers.
export const STYLE = new Markup(`
:root { color-scheme: light dark; --page: #fff; --card: #f5f6f8; --ink: #1b1f24; --soft: #566070; --line: #d5d9e0;
  --down: #0072b2; --up: #d55e00; --good: #00704f; --bad: #b3261e; --heat: #56b4e9 }
@media (prefers-color-scheme: dark) { :root { --page: #12151a; --card: #1c2128; --ink: #e6e9ee; --soft: #a0aab8;
  --line: #39414d; --down: #56b4e9; --up: #f0914a; --good: #4fd1a5; --bad: #ff8a80; --heat: #0072b2 } }
* { box-sizing: border-box }
body { max-width: 68rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; background: var(--page); color: var(--ink);
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: break-word }
h1 { margin: 0; font-size: 1.75rem; line-height: 1.2 }
h2 { margin: 2.5rem 0 .5rem; padding-top: 1rem; border-top: 1px solid var(--line); font-size: 1.25rem }
p, ul { max-width: 46rem; margin: .5rem 0 }
small, .note, thead th { color: var(--soft); font-size: .85rem; font-weight: 400 }
.verdict { margin: 1rem 0; padding: .75rem 1rem; border-left: 4px solid var(--good); background: var(--card) }
.verdict.invalid { border-color: var(--bad) }
a { color: var(--down) }
.good { color: var(--good) } .bad { color: var(--bad); font-weight: 600 }
table { width: 100%; margin: 1rem 0; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .4rem .5rem; border-bottom: 1px solid var(--line); text-align: right; vertical-align: baseline }
th:first-child { padding-left: 0; text-align: left; overflow-wrap: anywhere }
td small { display: block }
.list { max-width: 46rem } .list tbody th { font-weight: 400 }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 22rem), 1fr)); gap: 1rem; margin-top: 1rem }
figure { min-width: 0; margin: 0; padding: .75rem; border-radius: .5rem; background: var(--card); break-inside: avoid }
figcaption { margin-bottom: .25rem; font-weight: 600 } figcaption small { display: block }
svg { display: block; width: 100%; max-width: 30rem; margin: auto; font-size: 11px; fill: var(--soft) }
svg .ink { fill: var(--ink) } svg .grid { stroke: var(--line) } svg .cell { fill: var(--heat); stroke: var(--line) }
svg .chance { stroke: var(--soft); stroke-dasharray: 4 3 }
.up { color: var(--up) } .down { color: var(--down) } svg .up, svg .down { fill: currentColor }
svg line.down { stroke: currentColor; stroke-width: 2 } svg .on-dot { fill: var(--card); font-weight: 700 }
.key { display: flex; flex-wrap: wrap; gap: 0 2.25rem; overflow-wrap: anywhere; margin: .25rem 0 0; padding-left: 1.5rem; font-size: .85rem }
@media (min-width: 48rem) { .plots { grid-template-columns: 1fr 1fr } }
@media (max-width: 40rem) {
  .scores thead { display: none }
  .scores tr { display: grid; grid-template-columns: repeat(3, 1fr); gap: .25rem .5rem; padding: .5rem 0; border-bottom: 1px solid var(--line) }
  .scores th { grid-column: 1 / -1 } .scores th, .scores td { padding: 0; border: 0; text-align: left }
  .scores td::before { content: attr(data-name); display: block; color: var(--soft); font-size: .8rem }
}
`);
