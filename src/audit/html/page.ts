// An audit as one page, with no script and nothing to fetch.

import { html, type Markup } from '../../base/markup.ts';
import type { FirstFlightResult } from '../exemptions.ts';
import type { ProbeResult } from '../probes.ts';
import type { Leak, Report, Score, ShapeResult } from '../report.ts';
import { compact, percent } from './numbers.ts';
import { peakOf, plotConfusion, plotSizes, plotTradeOff, plotVolume } from './plots.ts';
import { STYLE } from './style.ts';

const DIRECTIONS = html`<span class="down">■ down</span> <span class="up">■ up</span>`;

const milliseconds = (ms: number): string => `${Math.round(ms)} ms`;
const range = ({ interval: [low, high] }: Score): string => `${percent(low).slice(0, -1)}–${percent(high)}`;
const titleOf = ({ name }: ShapeResult): string => (name === 'none' ? 'No shape' : name);
const stronger = ({ bySize, withTiming }: ShapeResult): Score =>
  withTiming.accuracy > bySize.accuracy ? withTiming : bySize;

const figure = (title: string, note: Markup | string, plot: Markup): Markup =>
  html`<figure><figcaption>${title}<small>${note}</small></figcaption>${plot}</figure>`;

function heading({ date, setup, pages, visitsPerPage, windowMs, valid, shapes: [control] }: Report): Markup {
  const source = setup
    ? `On loopback: ${setup.dataPath} path, ${setup.method} over ${setup.carrier.toUpperCase()}, a round trip of ${setup.roundTripMs} ms, ${setup.timestamps} timestamps.`
    : 'From captures.';
  const score = control ? percent(Math.min(control.bySize.accuracy, control.withTiming.accuracy)) : 'none';
  const verdict = valid
    ? html`<p class="verdict"><b class="good">The audit is valid.</b> In the control the weaker classifier named the page in ${score} of visits, so both find a leak where there is one.</p>`
    : html`<p class="verdict invalid"><b class="bad">The audit is invalid.</b> In the control the weaker classifier named the page in ${score} of visits, and it has to exceed 90%. The other scores show nothing.</p>`;
  return html`<h1>What an observer learns</h1>
<p class="note">winnow audit, ${date.slice(0, 10)}. ${pages.length} pages, ${visitsPerPage} visits to each, ${windowMs / 1000} s a visit. ${source}</p>${verdict}`;
}

const scoreCell = (score?: Score): Markup | undefined =>
  score && html`<b>${percent(score.accuracy)}</b><small>${range(score)}</small>`;

const COLUMNS: Record<string, (shape: ShapeResult) => Markup | string | undefined> = {
  'Page, by size': ({ bySize }) => scoreCell(bySize),
  'With timing': ({ withTiming }) => scoreCell(withTiming),
  'Inner TLS': ({ innerTls }) => scoreCell(innerTls),
  Overhead: ({ cost }) => cost && percent(cost.overhead),
  'Added delay': ({ cost }) =>
    cost && html`${milliseconds(cost.addedDelayMs)}<small>${milliseconds(cost.loadMs)} in all</small>`,
};

function scores({ shapes }: Report): Markup {
  const columns = Object.entries(COLUMNS).filter(([, cell]) => shapes.some(cell));
  const rows = shapes.map(
    (shape, index) => html`<tr><th scope="row"><a href="#shape-${index}"><bdi>${titleOf(shape)}</bdi></a></th>
${columns.map(([name, cell]) => html`<td data-name="${name}">${cell(shape) ?? '–'}</td>`)}</tr>`,
  );
  const tls = shapes.find(({ innerTls }) => innerTls)?.innerTls;
  return html`<p>How often the classifier was right, with its 95% interval. Lower is better.
Chance is <b>${percent(shapes[0]?.bySize.chance ?? 0)}</b> for the page${tls && html`, and <b>${percent(tls.chance)}</b> for whether TLS is inside`}.</p>
<table class="scores"><thead><tr><th>Shape</th>${columns.map(([name]) => html`<th>${name}</th>`)}</tr></thead><tbody>${rows}</tbody></table>`;
}

function tradeOffs({ shapes }: Report): Markup | undefined {
  const costed = shapes.flatMap((shape) => (shape.cost ? [{ ...shape.cost, shape, score: stronger(shape) }] : []));
  if (costed.length === 0) return undefined;
  const key = html`<ol class="key">${costed.map(({ shape }) => html`<li><bdi>${titleOf(shape)}</bdi></li>`)}</ol>`;
  const against = (field: 'overhead' | 'addedDelayMs', title: string, format: (cost: number) => string): Markup => {
    const points = costed.map((each) => ({ cost: each[field], score: each.score }));
    const note =
      'By the better classifier. The dashed line is chance. Low and to the left is best. A number that would cover another stands beside its point.';
    return figure(`Pages named, against ${title}`, note, html`${plotTradeOff(points, title, format)}${key}`);
  };
  return html`<h2>Protection against cost</h2>
<div class="plots">${against('overhead', 'overhead', percent)}${against('addedDelayMs', 'added delay', milliseconds)}</div>`;
}

function leakText({ measuredBits, pageBits, boundBitsPerEpoch, epochMs, boundBits }: Leak): Markup {
  return html`<p>Measured leak: at least <b>${measuredBits} bits</b> of the ${pageBits} that name a page.
Stated bound: ${boundBitsPerEpoch} bits each way in an epoch of ${epochMs} ms, or ${boundBits} bits a visit.</p>`;
}

function shapeSection(shape: ShapeResult, index: number): Markup {
  const { pacing, leak, sizes, volume, bySize, withTiming } = shape;
  const peak = `${compact((peakOf(volume) * 8000) / volume.binMs)}bit/s`.replace('K', 'k').replace('B', 'G');
  const confusion = (title: string, score: Score): Markup =>
    figure(
      `${title}: ${percent(score.accuracy)}`,
      'Rows are the page loaded, columns the guess. A diagonal is a leak.',
      plotConfusion(score),
    );
  return html`<h2 id="shape-${index}"><bdi>${titleOf(shape)}</bdi>${index === 0 && html` <small>the control</small>`}</h2>
${pacing && html`<p class="note">Paced by ${pacing === 'thread' ? 'a thread of its own' : 'the event loop'}.</p>`}${leak && leakText(leak)}
<div class="plots">${[
    figure('Sizes', html`${DIRECTIONS} The share of each direction's packets.`, plotSizes(sizes)),
    figure(
      'Volume over time',
      html`${DIRECTIONS} The mean of each page's visits, on one square-root scale up to ${peak}.`,
      plotVolume(volume),
    ),
    confusion('Named by size', bySize),
    confusion('Named with timing', withTiming),
  ]}</div>`;
}

const list = (names: readonly string[], rows: readonly Markup[]): Markup =>
  html`<table class="list"><thead><tr>${names.map((name) => html`<th>${name}</th>`)}</tr></thead><tbody>${rows}</tbody></table>`;

function firstFlightSection({ flights, exempt, rules }: FirstFlightResult): Markup {
  const rows = rules.map(({ rule, flights }) => html`<tr><th scope="row">${rule}</th><td>${flights}</td></tr>`);
  return html`<h2>First flights</h2>
<p><b class="${exempt === flights ? 'good' : 'bad'}">${exempt} of ${flights}</b> meet a published exemption from the blocking of fully encrypted flows (Wu et al., 2023). One is enough.</p>
${list(['Exemption', 'Flights'], rows)}`;
}

function probeSection({ families, passed, methods, deadlineMs }: ProbeResult): Markup {
  const rows = families.map(({ name, reactions, passed }) => {
    const seen = Object.entries(reactions).map(([reaction, count]) => `${reaction}\u00a0×${count}`);
    return html`<tr><th scope="row">${name}</th><td class="${passed ? 'good' : 'bad'}">${seen.join(', ')}</td></tr>`;
  });
  return html`<h2>Probes and replays</h2>
<p>${passed ? html`<b class="good">Every probe met silence.</b>` : html`<b class="bad">The server gave itself away.</b>`}
Silence is no byte back, nothing relayed, and over TCP a clean close no sooner than the deadline, here ${deadlineMs / 1000} s.
The audit's own server was probed, with keys for ${methods.join(' and ')}. The R and NR families are those of Alice et al., 2020.</p>
${list(['Probe', 'Reaction'], rows)}`;
}

export function renderHtml(report: Report): string {
  const { shapes, firstFlights, probes, limits } = report;
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>winnow audit</title><style>${STYLE}</style></head>
<body>${heading(report)}${scores(report)}${tradeOffs(report)}${shapes.map(shapeSection)}
${firstFlights && firstFlights.flights > 0 && firstFlightSection(firstFlights)}${probes && probeSection(probes)}
<h2>What this audit cannot show</h2><ul>${limits.map((limit) => html`<li>${limit}</li>`)}</ul></body></html>
`.text;
}
