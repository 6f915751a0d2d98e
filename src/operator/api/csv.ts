// Keys as a table for a spreadsheet.
import type { KeyView } from '../keys.ts';

type Cell = string | number | undefined;

const date = (time: number | undefined): Cell => (time === undefined ? undefined : new Date(time).toISOString());

const COLUMNS: Record<string, (key: KeyView) => Cell> = {
  id: (key) => key.id,
  name: (key) => key.name,
  state: (key) => key.state,
  used_bytes: (key) => key.used,
  limit_bytes: (key) => key.limit?.bytes,
  limit_period: (key) => key.limit?.period,
  limit_day: ({ limit }) => (limit?.period === 'monthly' ? limit.day : undefined),
  speed: (key) => key.speed,
  addresses: (key) => key.addresses,
  port: (key) => key.port,
  method: (key) => key.method,
  created: (key) => date(key.createdAt),
  expires: (key) => date(key.expiresAt),
};
const LINK_COLUMNS: typeof COLUMNS = { link: (key) => key.accessUrl, dynamic_link: (key) => key.dynamicUrl };

/** A cell's start, and wherever a spreadsheet that expects another separator would start one. */
const FORMULA = /(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])/g;

function formatCell(cell: Cell): string {
  return typeof cell === 'string' ? `"${cell.replace(FORMULA, "$1'").replaceAll('"', '""')}"` : String(cell ?? '');
}

/** RFC 4180, after the byte order mark without which Excel does not read UTF-8. */
export function keysAsCsv(keys: readonly KeyView[], withLinks: boolean): string {
  const columns = { ...COLUMNS, ...(withLinks && LINK_COLUMNS) };
  const cellsOf = Object.values(columns);
  const rows = keys.map((key) => cellsOf.map((cellOf) => formatCell(cellOf(key))));
  return `\uFEFF${[Object.keys(columns), ...rows].map((row) => `${row.join(',')}\r\n`).join('')}`;
}
