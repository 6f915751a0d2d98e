// A SIP003 plugin for tests, which inverts every bit. Options: server; report=FILE, to which it adds a line of JSON
// about itself; say=TEXT; flood; fail; stubborn, to ignore SIGTERM; child, to start one.
import { spawn } from 'node:child_process';
import { appendFileSync } from 'node:fs';
import net from 'node:net';
import { Transform } from 'node:stream';

const { env } = process;
const options = Object.fromEntries((env.SS_PLUGIN_OPTIONS ?? '').split(';').map((pair) => pair.split('=')));
const has = (name) => name in options;
const endOf = (name) => ({ host: env[`SS_${name}_HOST`], port: Number(env[`SS_${name}_PORT`]) });
const [own, other] = has('server') ? [endOf('REMOTE'), endOf('LOCAL')] : [endOf('LOCAL'), endOf('REMOTE')];
const invert = () =>
  new Transform({
    transform: (bytes, _, done) =>
      done(
        null,
        bytes.map((byte) => ~byte),
      ),
  });

if (has('stubborn')) process.on('SIGTERM', () => {});
const child = has('child') ? spawn('sleep', ['120'], { stdio: 'inherit' }).pid : undefined;
if (has('report')) {
  appendFileSync(options.report, `${JSON.stringify({ pid: process.pid, child, env, args: process.argv.slice(2) })}\n`);
}
if (has('flood')) process.stdout.write(`${'x'.repeat(1_000_000)}\n${'more\n'.repeat(1000)}`);
if (has('say')) console.error(`${options.say} ${options.key ?? ''}`);
if (has('fail')) process.exit(3);

function accept(near) {
  const far = net.connect({ ...other, allowHalfOpen: true });
  near
    .on('error', () => far.destroy())
    .pipe(invert())
    .pipe(far);
  far
    .on('error', () => near.resetAndDestroy())
    .pipe(invert())
    .pipe(near);
}

net.createServer({ allowHalfOpen: true }, accept).listen(own);
