// Chaff on node:http: a real request among decoys, all with replies of one size.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { amongChaff, createChaff, padJson } from 'winnow-proxy/chaff';

let reports = 0;
async function app(incoming, response) {
  const { result } = JSON.parse(await text(incoming));
  reports++;
  response.end(`noted: ${result}`);
}

const chaff = createChaff();
const server = createServer((incoming, response) => {
  if (incoming.url === '/decoy') chaff.handler(incoming, response);
  else chaff.middleware(incoming, response, () => app(incoming, response));
}).listen(0, '127.0.0.1');
await once(server, 'listening');

const sizes = [];
async function post(body, headers) {
  const options = { host: '127.0.0.1', port: server.address().port, method: 'POST', agent: false, headers };
  const [response] = await once(request(options).end(body), 'response');
  const { socket } = response;
  const answer = await text(response);
  sizes.push(`${socket.bytesWritten} up, ${socket.bytesRead} down`);
  return answer;
}

const real = () => post(padJson({ result: 'positive' }, 512));
const decoy = () => post(padJson({}, 512 - 'X-Chaff: 1\r\n'.length), { 'X-Chaff': '1' });
assert.equal(await amongChaff(real, decoy, { count: 2, meanMs: 10 }), 'noted: positive');
assert.deepEqual([reports, sizes], [1, Array(3).fill(sizes[0])]);

server.close();
