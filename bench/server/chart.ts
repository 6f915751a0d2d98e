// Draws docs/performance.svg from the page's own tables, so that the two agree after a run of only some of them.
import { writeFileSync } from 'node:fs';
import { readBlock } from '../page.ts';

const CHART = new URL('../../docs/performance.svg', import.meta.url);
const COLOURS = { AES: '#0072b2', ChaCha: '#e69f00', 2022: '#009e73' };
const PALE = '#d5d5d5';
const [WIDTH, LEFT, RIGHT, TOP, BAR, GROUP] = [820, 270, 720, 76, 11, 46];

const ROW = /^\| CPU s per (.+?) +\| +(\w+) \|.*\| +([\d.]+)(?: ±\d+%)? ([a-z]\S+) \| +([\d.]*).*\| +([\d.]+):/gm;

/** `[label, {target, bars: [{cipher, ratio, peer, ceiling}]}]` for each row that has a ratio. */
function readGroups() {
  const groups = new Map();
  for (const [block, role] of [
    ['server', 'Server'],
    ['client', 'Client'],
  ]) {
    for (const [, work, cipher, ratio, peer, ceiling, target] of readBlock(block).matchAll(ROW)) {
      const label = `${role}: ${work.replace(/^GiB/, 'bytes').replace(/^[\d,]+ /, '')}`;
      if (!groups.has(label)) groups.set(label, { target: Number(target), bars: [] });
      groups.get(label).bars.push({ cipher, ratio: Number(ratio), peer, ceiling: Number(ceiling) });
    }
  }
  return [...groups];
}

const text = (x, y, words, more = '') => `<text x="${x}" y="${y}"${more && ` ${more}`}>${words}</text>`;
const line = (x, from, to, style) => `<path d="M${x} ${from}V${to}" ${style}/>`;
const box = (x, y, width, fill) => `<rect x="${x}" y="${y}" width="${width}" height="${BAR - 1}" fill="${fill}"/>`;

export function drawChart() {
  const groups = readGroups();
  const ends = groups.flatMap(([, { bars }]) => bars.flatMap(({ ratio, ceiling }) => [ratio, ceiling]));
  const most = Math.ceil(2 * Math.max(1.5, ...ends)) / 2;
  const x = (ratio) => Math.round(LEFT + ((RIGHT - LEFT) * ratio) / most);
  const bottom = TOP + GROUP * groups.length;
  const title = "Work per CPU second: winnow's over the best peer's";
  const targetStyle = 'stroke="#c00" stroke-width="2"';
  const parts = [text(16, 26, title, 'font-size="16" font-weight="bold"')];
  Object.entries(COLOURS)
    .sort(([a], [b]) => (a === '2022') - (b === '2022'))
    .forEach(([cipher, fill], at) => {
      parts.push(box(LEFT + 90 * at, 44, 14, fill), text(LEFT + 90 * at + 20, 54, cipher));
    });
  parts.push(line(LEFT + 280, 41, 57, targetStyle), text(LEFT + 288, 54, 'target'));
  parts.push(box(LEFT + 350, 44, 14, PALE), text(LEFT + 370, 54, 'up to the ceiling'));
  for (let tick = 0; tick <= most; tick += 0.5) {
    parts.push(line(x(tick), TOP - 6, bottom, `stroke="${tick === 1 ? '#555' : '#ddd'}"`));
    parts.push(text(x(tick), bottom + 16, tick, 'text-anchor="middle"'));
  }
  groups.forEach(([label, { target, bars }], at) => {
    const top = TOP + GROUP * at;
    parts.push(text(LEFT - 10, top + 2 * BAR - 2, label, 'text-anchor="end"'));
    bars.forEach(({ cipher, ratio, peer, ceiling }, place) => {
      const y = top + BAR * place;
      parts.push(box(LEFT, y, x(ceiling) - LEFT, PALE), box(LEFT, y, x(ratio) - LEFT, COLOURS[cipher]));
      parts.push(text(RIGHT + 12, y + BAR - 2, `${ratio.toFixed(2)} ${peer}`, 'font-size="10"'));
    });
    parts.push(line(x(target), top - 3, top + 3 * BAR + 2, targetStyle));
  });
  const size = `viewBox="0 0 ${WIDTH} ${bottom + 28}" width="${WIDTH}"`;
  const head = `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12" fill="#222">`;
  const ground = '<rect width="100%" height="100%" fill="#fff"/>';
  writeFileSync(CHART, [head, `<title>${title}</title>`, ground, ...parts, '</svg>\n'].join('\n'));
}
