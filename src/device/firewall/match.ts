// The user's own match text goes into a rule as it is, so it has to stay inside that rule and only select packets.
import { UsageError } from '../../base/errors.ts';

const MAX_CHARACTERS = 4096;
/** Leaves out what ends a rule (; and line ends), hides its rest (# and a lone quote) or expands ($ and \). */
const FORBIDDEN = /[^\w \t.,:!=<>&|^@/(){}*-]/;
const QUOTED = /"[\w .:@*+-]*"/g;
const STATEMENTS =
  /(?<![a-z_@])(accept|drop|reject|return|continue|jump|goto|vmap|queue|dup|fwd|set|add|update|delete|flush|include|define|notrack|tproxy|redirect|masquerade|to)(?!\w)/;

export function checkMatch(text: string): void {
  if (text.length > MAX_CHARACTERS) throw new UsageError(`a match has at most ${MAX_CHARACTERS} characters`);
  const bare = text.replace(QUOTED, ' ');
  const stray = FORBIDDEN.exec(bare)?.[0] ?? STATEMENTS.exec(bare)?.[0];
  if (stray !== undefined) {
    throw new UsageError(`${JSON.stringify(stray)} cannot stand in a match: write one such as "tcp dport { 80, 443 }"`);
  }
  if (/[{}]/.test(bare.replace(/\{[^{}]*\}/g, ''))) throw new UsageError('the braces of this match do not pair up');
}
