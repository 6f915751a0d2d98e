import { expect, onTestFinished, test, vi } from 'vitest';
import { amongChaff, createChaff, sendChaff } from '../../src/library/chaff.ts';
import { createSocksServer } from '../../src/library/socks.ts';

const invalid = (words) => expect.objectContaining({ code: 'EINVAL', message: expect.stringContaining(words) });

test('a slip in the options of chaff does not leave it switched off', async () => {
  expect(() => createChaff({ detecter: () => true })).toThrow(invalid('did you mean "detector"'));
  expect(() => createChaff({ detector: 'x-decoy' })).toThrow(invalid('detector has to be a function'));
  const [real, send, schedule] = [vi.fn(async () => 'done'), vi.fn(async () => {}), { meanMs: 1, count: 2 }];
  await expect(amongChaff(real, Promise.resolve(), schedule)).rejects.toEqual(invalid('send'));
  await expect(amongChaff(Promise.resolve(), send, schedule)).rejects.toEqual(invalid('real'));
  await expect(sendChaff(send, { meanMs: 1, cont: 1 })).rejects.toEqual(invalid('did you mean "count"'));
  await expect(sendChaff(send, { ...schedule, signal: new AbortController() })).rejects.toEqual(invalid('signal'));
  await expect(sendChaff(send, { ...schedule, meanMs: Infinity })).rejects.toEqual(invalid('meanMs'));
  await expect(sendChaff(send)).rejects.toEqual(invalid('options'));
  expect([real.mock.calls.length, send.mock.calls.length]).toEqual([0, 0]);
  expect(await amongChaff(real, send, { ...schedule, signal: new AbortController().signal })).toBe('done');
  expect(send).toHaveBeenCalledTimes(2);
});

test('the SOCKS server does not listen elsewhere than it was asked to', async () => {
  const server = createSocksServer();
  onTestFinished(() => server.close());
  await expect(server.listen({ path: 'socks.sock' })).rejects.toEqual(invalid('unknown option "path"'));
  await expect(server.listen(null)).rejects.toEqual(invalid('options'));
});
