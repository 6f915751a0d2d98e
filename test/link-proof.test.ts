// No stream goes to an address that has not proved it asked. The tests play the client by hand.
import { expect, test, vi } from 'vitest';
import { helloFor } from '../src/shaping/link/client-link.ts';
import { encodeDatagram, encodeFrame, FRAME } from '../src/shaping/link/frames.ts';
import { parseShape } from '../src/shaping/shape.ts';
import { startServer } from './helpers/engine.ts';
import { handMade, KEY } from './helpers/links.ts';
import { eventually, sleep, udpPeer } from './helpers/net.ts';

const HELLO = helloFor(parseShape('constant:4mbit'));
/** A stream would bring some seventy packets in this time. */
const QUIET_MS = 200;

async function challenged(size = 1400) {
  const at = (await startServer([KEY])).address('ss');
  const [session, home] = [handMade(), await udpPeer()];
  const hello = session.pack(size, HELLO);
  home.send(hello, at);
  const answer = await home.next();
  const [{ type, body }] = session.read(answer);
  expect([type, answer.bytes.length]).toEqual([FRAME.challenge, size]);
  return { at, session, home, hello, echo: encodeFrame(FRAME.echo, body) };
}

async function streaming() {
  const link = await challenged();
  const proof = link.session.pack(1400, HELLO, link.echo);
  link.home.send(proof, link.at);
  expect(link.session.read(await link.home.next())[0].type).toBe(FRAME.welcome);
  return { ...link, proof };
}

async function afterQuiet(peer) {
  await sleep(QUIET_MS);
  return peer.inbox.splice(0);
}

test('a hello gets one answer, no larger than itself, and its data goes nowhere', async () => {
  const { at, session, home } = await challenged(200);
  const target = await udpPeer();
  expect(await afterQuiet(home)).toEqual([]);
  home.send(session.pack(300, HELLO, encodeFrame(FRAME.echo, Buffer.alloc(16)), encodeDatagram(1, target, HELLO)), at);
  const answer = await home.next();
  expect([answer.bytes.length, session.read(answer)[0].type]).toEqual([300, FRAME.challenge]);
  home.send(session.pack(199, HELLO), at);
  expect([await afterQuiet(home), target.inbox]).toEqual([[], []]);
});

test("one address's token proves no other, before the link or after", async () => {
  for (const { at, session, echo } of [await challenged(), await streaming()]) {
    const other = await udpPeer();
    other.send(session.pack(500, HELLO, echo), at);
    const answer = await other.next();
    expect([answer.bytes.length, session.read(answer)[0].type]).toEqual([500, FRAME.challenge]);
    expect(await afterQuiet(other)).toEqual([]);
  }
});

test('a replayed opening gets nothing, and nothing but a challenge from a server that has restarted', async () => {
  const { at, session, hello, proof } = await streaming();
  const [other, restarted] = [await udpPeer(), (await startServer([KEY])).address('ss')];
  for (const packet of [hello, proof]) other.send(packet, at);
  expect(await afterQuiet(other)).toEqual([]);
  for (const packet of [hello, proof]) other.send(packet, restarted);
  const answers = [await other.next(), ...(await afterQuiet(other))];
  expect(answers.map((each) => session.read(each)[0].type)).toEqual(answers.map(() => FRAME.challenge));
  expect(answers.length).toBeLessThanOrEqual(2);
});

test('the stream lasts while its tokens are echoed, and not for packets alone', async () => {
  const { at, session, home, echo } = await streaming();
  const real = performance.now.bind(performance);
  const skip = (ms) => vi.spyOn(performance, 'now').mockImplementation(() => real() + ms);
  const newWelcome = async () => {
    for (;;) {
      const [frame] = session.read(await home.next());
      if (frame) return encodeFrame(FRAME.echo, frame.body.subarray(1));
    }
  };
  try {
    const answered = await newWelcome();
    skip(3000);
    home.send(session.pack(1400, answered), at);
    while ((await newWelcome()).equals(answered));
    skip(5500);
    for (let i = 0; i < 2; i++) await newWelcome();
    for (const stale of [echo, answered]) home.send(session.pack(1400, stale), at);
    await newWelcome();
    skip(9500);
    await eventually(async () => expect(await afterQuiet(home)).toEqual([]), 3000);
  } finally {
    vi.restoreAllMocks();
  }
});

test.each([
  ['a later version', encodeFrame(FRAME.hello, Buffer.of(2)), [1, 0, 0, 0, 1]],
  ['a shape that is not constant', helloFor(parseShape('adaptive')), [2, 0, 0, 0, 0]],
])('%s is refused', async (_, hello, refusal) => {
  const [session, home] = [handMade(), await udpPeer()];
  home.send(session.pack(200, hello), (await startServer([KEY])).address('ss'));
  const answer = await home.next();
  expect([answer.bytes.length, session.read(answer)]).toEqual([
    200,
    [{ type: FRAME.refuse, body: Buffer.from(refusal) }],
  ]);
});
