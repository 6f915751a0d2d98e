// A server that can be reached: its key, the clocks, shaping, and what passes through.
import { codeOf, messageOf } from '../base/errors.ts';
import type { TypedOutboundOptions } from '../config/schema.ts';
import { multiplexes } from '../config/sessions.ts';
import { type Address, parseAddress } from '../net/address.ts';
import { TargetError } from '../net/errors.ts';
import { MAX_CLOCK_OFFSET_SECONDS } from '../protocols/shadowsocks/timestamp.ts';
import type { Way } from '../routing/steering.ts';
import { askClock, askServerClock, type ClockReading, describeClock, readingOf } from './clock.ts';
import { ANOTHER_WAY, type Finding } from './findings.ts';
import { checkUdp, measureDelay, measureSpeed, request } from './measure.ts';
import { attempt, type Examination, type Outcome } from './reach.ts';

const BROOK_CLOCK_SECONDS = 60;
const SET_CLOCK = 'Switch on automatic time, and check the time zone, here and on the server.';

export type Server = Extract<TypedOutboundOptions, { server: string }>;

export interface Targets {
  readonly target: URL;
  readonly udpTarget?: Address;
  /** Asked for the time without the server. */
  readonly clockFrom?: URL;
}

/** Starts the way through a server with these options. The examination closes it. */
export type Open = (server: Server) => Promise<Way>;

/** How far the clocks may differ, for a protocol that minds. */
function toleranceOf(server: Server): number | undefined {
  if (server.type === 'shadowsocks') return /^2022-/i.test(server.method) ? MAX_CLOCK_OFFSET_SECONDS : undefined;
  return server.type === 'brook' ? BROOK_CLOCK_SECONDS : undefined;
}

function aboutSession(session: Outcome<unknown>, isAsked: boolean): Finding {
  if ('ms' in session) {
    const detail = isAsked ? 'the server grants the session that the link asks for' : 'the server offers sessions';
    return { check: 'shaping', status: 'ok', detail };
  }
  const detail = codeOf(session.error) === 'ETIMEDOUT' ? 'no answer to a session' : messageOf(session.error);
  if (!isAsked) return { check: 'shaping', status: 'warning', detail, advice: 'Do without --shape and --mux.' };
  const advice = 'Nothing was sent outside a session. Ask for a link with another shape, or with none.';
  return { check: 'shaping', status: 'failed', detail, advice };
}

function aboutTarget(error: unknown): Finding {
  return {
    check: 'target',
    status: 'failed',
    detail: `the target gave no good answer through the server (${messageOf(error).trim()})`,
    advice: 'Try another --target. A server may refuse private addresses and some sites, or lack IPv6.',
  };
}

/** Nothing has come back, and a Shadowsocks server tells nobody why. */
async function explainSilence(server: Server, error: unknown, targets: Targets, exam: Examination): Promise<void> {
  const tolerance = toleranceOf(server);
  let isClockInDoubt = false;
  if (tolerance !== undefined) {
    const reading: ClockReading | undefined =
      (server.via ? undefined : await askServerClock(parseAddress(server.server), server.carriers ?? [], exam)) ??
      (targets.clockFrom && (await askClock(exam.direct, targets.clockFrom, '--clock-from', exam)));
    if (reading && Math.abs(reading.ahead) > tolerance) {
      const detail = `${describeClock(reading)}, and this protocol allows ${tolerance} s`;
      exam.note({ check: 'clock', status: 'failed', detail, advice: SET_CLOCK });
      exam.note({ check: 'key', status: 'unknown', detail: 'it cannot be tried until the clocks agree' });
      return;
    }
    isClockInDoubt = reading?.of !== 'the server';
    exam.note({
      check: 'clock',
      status: isClockInDoubt ? 'unknown' : 'ok',
      detail: reading ? describeClock(reading) : 'the server does not tell its time',
      advice: isClockInDoubt ? `${SET_CLOCK}${reading ? '' : ' --clock-from URL checks this machine.'}` : undefined,
    });
  }
  const causes = `a key that is wrong, expired or used up, ${isClockInDoubt ? 'a wrong clock, ' : ''}a filter on the way`;
  exam.note({
    check: 'key',
    status: 'failed',
    detail: `nothing came back (${messageOf(error).trim()}): ${causes} and a target out of reach all look like this`,
    advice: `Copy the link again, and ask whether the key still holds. If it does, try another --target, ${ANOTHER_WAY}.`,
  });
}

export async function checkTunnel(server: Server, open: Open, targets: Targets, exam: Examination): Promise<void> {
  const { note, timeoutMs } = exam;
  const isAsked = multiplexes(server);
  const way = await open(server);
  const tunnel = way.dialer;
  // A session needs no target, so its welcome proves the key by itself.
  const inSession = isAsked ? way : server.type === 'shadowsocks' ? await open({ ...server, mux: true }) : undefined;
  const [{ outcome, received }, session] = await Promise.all([
    request(tunnel, targets.target, 'HEAD', timeoutMs),
    inSession && attempt(timeoutMs, async () => inSession.warmUp?.()),
  ]);

  if (
    'error' in outcome &&
    received === 0 &&
    !(session && 'ms' in session) &&
    !(outcome.error instanceof TargetError)
  ) {
    const { error } = outcome;
    if (codeOf(error) === 'EAUTH') {
      return note({ check: 'key', status: 'failed', detail: messageOf(error), advice: 'Ask for a new link.' });
    }
    const refusal = isAsked && session && 'error' in session ? session : undefined;
    // A refusal in words comes only to one who has the key.
    if (
      refusal &&
      codeOf(refusal.error) === 'EUNSUPPORTED' &&
      !/unanswered|not answer/.test(messageOf(refusal.error))
    ) {
      return note(aboutSession(refusal, true));
    }
    if (isAsked) {
      const detail = 'no answer to a session, which is also how a server that is not winnow behaves';
      note({ check: 'shaping', status: 'unknown', detail, advice: 'A link without a shape would tell.' });
    }
    return explainSilence(server, error, targets, exam);
  }

  note({ check: 'key', status: 'ok', detail: 'the server accepts it' });
  const reading = 'value' in outcome ? readingOf(outcome.value.headers.date, outcome.ms, 'the target') : undefined;
  if (reading && Math.abs(reading.ahead) > MAX_CLOCK_OFFSET_SECONDS) {
    note({ check: 'clock', status: 'warning', detail: describeClock(reading), advice: SET_CLOCK });
  } else {
    const detail = toleranceOf(server) ? "it is close enough to the server's" : 'this protocol does not depend on it';
    note({ check: 'clock', status: 'ok', detail });
  }
  if (session) note(aboutSession(session, isAsked));
  note(await checkUdp(tunnel, targets.udpTarget, timeoutMs));
  if ('error' in outcome) return note(aboutTarget(outcome.error));
  note({ check: 'target', status: 'ok', detail: `it answers with status ${outcome.value.status}` });
  note(await measureDelay(tunnel, targets.target, timeoutMs));
  note(await measureSpeed(tunnel, targets.target, timeoutMs));
}
