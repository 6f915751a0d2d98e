// The one check of what an operator chooses for a key, whether it comes from a command, the API or an invite.
import { UsageError } from '../base/errors.ts';
import { parseRate } from '../base/units.ts';
import { DEFAULT_METHOD, findMethod } from '../protocols/shadowsocks/methods.ts';
import { checkPrefix } from '../protocols/shadowsocks/prefix.ts';
import { parseShape } from '../shaping/shape.ts';
import type { DataLimit, KeyTerms } from './model.ts';

export const MAX_NAME_LENGTH = 200;
const MAX_ADDRESSES = 10_000;
/** The end of the year 9999. */
const LATEST_TIME = 253_402_300_799_999;

function requireWhole(what: string, value: number | undefined, least: number, most: number): void {
  if (value === undefined || (Number.isInteger(value) && value >= least && value <= most)) return;
  throw new UsageError(`${what} has to be a whole number from ${least} to ${most}`);
}

function checkDataLimit(limit: DataLimit): void {
  requireWhole('a data limit, in bytes,', limit.bytes, 0, Number.MAX_SAFE_INTEGER);
  if (limit.period === 'monthly') requireWhole('the day of the month', limit.day, 1, 31);
}

/** Throws a UsageError that names what is wrong. */
export function checkTerms(terms: Partial<KeyTerms>): void {
  const { name = '', method = DEFAULT_METHOD, port, prefix, shape, expiresAt, speed, addresses, dataLimit } = terms;
  if (name.length > MAX_NAME_LENGTH) throw new UsageError(`a name may have ${MAX_NAME_LENGTH} characters at most`);
  if (name.includes('\0')) throw new UsageError('a name may not hold the character U+0000');
  checkPrefix(prefix, findMethod(method).name);
  requireWhole('a port', port, 1, 0xffff);
  requireWhole('the time of expiry, in milliseconds,', expiresAt, 0, LATEST_TIME);
  requireWhole('the number of addresses', addresses, 1, MAX_ADDRESSES);
  if (shape !== undefined && shape !== 'mux') parseShape(shape);
  if (shape !== undefined && !/^[\w.:/]{1,69}$/.test(shape)) throw new UsageError('write the shape without spaces');
  if (speed !== undefined) parseRate(speed);
  if (dataLimit) checkDataLimit(dataLimit);
}
