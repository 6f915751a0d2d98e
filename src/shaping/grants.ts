// Which sessions a server grants.
import { parseRate } from '../base/units.ts';
import type { Origin, Router, Tab } from '../net/inbound.ts';
import type { SessionTerms } from '../protocols/shadowsocks/inbound.ts';
import { REFUSAL, type Refusal } from './hello.ts';
import { type Shape, topRate } from './shape.ts';

const DEFAULT_MAX_RATE = '1gbit';
const MAX_SESSIONS_OF_A_KEY = 64;
/** A session that has reached its age runs beside its successor until its last stream ends. */
const OVERLAP = 2;
const REFUSAL_EVENTS = new Map<number, string>(
  Object.entries(REFUSAL).map(([name, code]) => [code, `shaping.refused.${name}`]),
);

/** The speed limit that `shape` is over, if any. */
export function exceededSpeed({ speed }: Tab, shape: Shape | undefined): number | undefined {
  const way = shape && (['up', 'down'] as const).find((each) => topRate(shape[each]) > speed[each]);
  return way && speed[way];
}

export class Grants {
  private readonly options: SessionTerms;
  private readonly ownRates: ReadonlyMap<string | undefined, string>;

  constructor(options: SessionTerms) {
    this.options = options;
    this.ownRates = new Map(options.keys.flatMap(({ id, maxShapeRate }) => (maxShapeRate ? [[id, maxShapeRate]] : [])));
  }

  /** It refuses rather than gives less, since the client chose its shape for a reason. */
  ask(origin: Origin, router: Router, shape: Shape | undefined, onEnd: (error: Error) => void): Tab | Refusal {
    const answer = this.judge(origin, router, shape, onEnd);
    if ('reason' in answer) router.counters.add(REFUSAL_EVENTS.get(answer.reason) as string);
    return answer;
  }

  private judge(
    origin: Origin,
    router: Router,
    shape: Shape | undefined,
    onEnd: (error: Error) => void,
  ): Tab | Refusal {
    if (this.options.sessions === false) return { reason: REFUSAL.disabled };
    const most = parseRate(this.ownRates.get(origin.key) ?? this.options.maxShapeRate ?? DEFAULT_MAX_RATE);
    const rate = shape ? Math.max(topRate(shape.up), topRate(shape.down)) : 0;
    if (rate > most) return { reason: REFUSAL.rate, most };

    const tab = router.openTab(origin, rate, onEnd);
    if (!tab) return { reason: REFUSAL.limit };
    const speed = exceededSpeed(tab, shape);
    const total = [...tab.all].reduce((sum, each) => sum + each.rate, 0);
    if (speed === undefined && tab.all.size <= MAX_SESSIONS_OF_A_KEY && total <= OVERLAP * most) return tab;
    tab.close();
    return speed === undefined ? { reason: REFUSAL.sessions } : { reason: REFUSAL.rate, most: speed };
  }
}
