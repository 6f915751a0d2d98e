import { expect, test, vi } from 'vitest';
import { CALLER, hooksOf } from '../helpers/scripts.ts';

const REQUEST = { method: 'POST', url: 'https://site.example/a', headers: { cookie: 'c', accept: '*/*' } };
const reader = (bytes) => vi.fn(async () => Buffer.from(bytes));

test('modules change a request in order, and its body is not read', async () => {
  const hooks = await hooksOf(
    'export const onRequest = () => ({ url: "/b?c", headers: { Cookie: null, "x-one": "1" } });',
    'export const onRequest = ({ url, headers }) => ({ method: "PUT", headers: { "x-two": [url, headers["x-one"]] } });',
  );
  const read = reader('');
  const url = 'https://site.example/b?c';
  expect(await hooks.onRequest(CALLER, REQUEST, read)).toEqual({
    request: { method: 'PUT', url, headers: { accept: '*/*', 'x-one': '1', 'x-two': [url, '1'] } },
  });
  expect(read).not.toHaveBeenCalled();
});

test('an answer is final', async () => {
  const hooks = await hooksOf(
    `export const wantsRequestBody = ({ method }) => method === 'POST';
     export const onRequest = ({ body }) => ({ response: { body: winnow.text(body).toUpperCase() } });`,
    'export const onRequest = () => null.x;',
  );
  const { response } = await hooks.onRequest(CALLER, REQUEST, reader('é'));
  expect(response).toEqual({ status: 200, headers: {}, body: Buffer.from('É') });
});

test('a body is read once, and keeps every byte', async () => {
  const source = `export const wantsResponseBody = () => true;
    export const onResponse = ({ body }) => ({ body: body.subarray(1).reverse() });`;
  const read = reader([1, 0, 255, 128, 2]);
  const { body } = await (await hooksOf(source, source)).onResponse(
    CALLER,
    REQUEST,
    { status: 200, headers: {} },
    read,
  );
  expect([[...body], read.mock.calls.length]).toEqual([[0, 255, 128], 1]);
});

test.each([
  ['{ url: "https://other.example/" }', /another origin/],
  ['{ headers: { a: "b\\r\\nc: d" } }', /Invalid character/],
  ['{ headers: { ":path": "/" } }', /valid HTTP token/],
  ['{ method: "GET /" }', /method: has to be/],
  ['{ body: new Uint8Array((4 << 20) + 1) }', /at most 4 MiB/],
  ['{ response: { status: 101 } }', /response.status: has to be from 200/],
])('%s is refused', async (result, message) => {
  const hooks = await hooksOf(`export const onRequest = () => (${result});`);
  await expect(hooks.onRequest(CALLER, REQUEST, reader(''))).rejects.toMatchObject({ code: 'EBLOCKED' });
  expect(hooks.log.lines[0].problem).toMatch(message);
});
