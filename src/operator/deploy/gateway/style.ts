// Sides are logical, so that one sheet serves both directions.
export const STYLE = `
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --ink: #191d24; --muted: #565f6d; --line: #dce0e6;
  --accent: #1558c0; --tint: #eaf0fb; --note: #fdf3d7; }
@media (prefers-color-scheme: dark) {
  :root { --page: #111418; --card: #1b1f26; --ink: #e8ebef; --muted: #a2abb8; --line: #313843;
    --accent: #8ab8ff; --tint: #232e40; --note: #383018; }
}
* { box-sizing: border-box; }
body { margin: 0; background: var(--page); color: var(--ink); font: 1rem/1.55 system-ui, sans-serif; overflow-wrap: anywhere; }
.page { max-width: 54rem; margin: auto; padding: 0.75rem 1rem 3rem; }
.page[dir=rtl] { line-height: 1.75; font-family: Vazirmatn, "Noto Sans Arabic", system-ui, sans-serif; }
.saved .page, .saved .page:target ~ .page { display: none; }
.saved .page:target, .saved .page:last-child { display: block; }
header { display: flex; flex-wrap: wrap; gap: 0.25rem 1rem; align-items: center; justify-content: space-between;
  padding-bottom: 0.75rem; margin-bottom: 1.25rem; border-bottom: 1px solid var(--line); }
nav { display: flex; flex-wrap: wrap; align-items: center; }
nav a { padding: 0.5rem 0.65rem; border-radius: 0.5rem; text-decoration: none; font-size: 0.9rem; }
nav a[aria-current] { background: var(--tint); color: var(--ink); }
a { color: var(--accent); }
h1 { margin: 0.25rem 0; font-size: 1.75rem; line-height: 1.35; }
h2 { margin: 2rem 0 0.5rem; font-size: 1.15rem; }
h3 { margin: 1rem 0 0; font-size: 1rem; }
p { margin: 0.35rem 0; }
.muted { color: var(--muted); }
.note { margin: 1.25rem 0; padding: 0.6rem 0.9rem; border-radius: 0.5rem; background: var(--note); font-size: 0.9rem; }
.card { display: block; padding: 1rem 1.15rem; border: 1px solid var(--line); border-radius: 0.75rem; background: var(--card); }
.card h2 { margin: 0; }
.roles { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)); gap: 0.75rem;
  margin: 1.25rem 0; padding: 0; list-style: none; }
a.card { display: flex; flex-direction: column; height: 100%; text-decoration: none; }
a.card:hover { border-color: var(--accent); }
.tags { display: flex; flex-wrap: wrap; gap: 0.3rem; margin: auto 0 0; padding-top: 0.4rem; }
.tag { padding: 0.1rem 0.45rem; border-radius: 1rem; background: var(--tint); color: var(--ink); font-size: 0.75rem; }
.rows { padding-block: 0; list-style: none; }
.rows > * + * { border-top: 1px solid var(--line); }
.rows > li { padding-block: 0.75rem; }
.hash { color: var(--muted); font-size: 0.75rem; }
[dir=rtl] .hash { text-align: right; }
.key { display: flex; flex-wrap: wrap; gap: 1rem 1.5rem; justify-content: center; margin-top: 1.25rem; }
.key > div { flex: 1 1 18rem; min-width: 0; }
.qr { width: 16rem; max-width: 100%; align-self: center; border-radius: 0.5rem; }
code { font: 0.9em/1.5 ui-monospace, Menlo, Consolas, monospace; -webkit-user-select: all; user-select: all; }
.block { display: block; margin: 0.5rem 0; padding: 0.6rem 0.75rem; border-radius: 0.5rem; background: var(--tint); }
.link { word-break: break-all; }
.button { display: inline-block; margin-top: 0.4rem; padding: 0.55rem 1rem; border-radius: 0.5rem; background: var(--accent);
  color: var(--card); font-weight: 600; text-decoration: none; }
.back { display: inline-block; padding-block: 0.4rem; text-decoration: none; }
.back::before { content: "‹ "; }
summary { display: flex; gap: 0.75rem; align-items: center; padding-block: 0.8rem; cursor: pointer; }
summary::-webkit-details-marker { display: none; }
summary b { min-width: 5rem; }
summary::after { content: "+"; margin-inline-start: auto; color: var(--accent); font-size: 1.25rem; line-height: 1; }
[open] > summary::after { content: "−"; }
details[open] { padding-bottom: 0.75rem; }
summary + h3 { margin-top: 0; }
details ol, details ul { margin: 0; padding-inline-start: 1.4rem; }
details li { margin-block: 0.5rem; }
ol:lang(fa) { list-style-type: persian; }
`;
