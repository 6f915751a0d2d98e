// Four network namespaces in a row, for tests with real packets. Free of vitest: the benchmarks use it too.
//
//   lan [eth0] --- [lan0] router [wan0] --- [eth0] server [out0] --- [eth0] target
//
// Router and server forward, without NAT, so the target sees who really called: ADDRESS.lan for a direct packet,
// ADDRESS.serverOut for one through a proxy on the server. The namespaces have no names and end with this process.
// Each has its own /etc/resolv.conf (a bind mount that names the target) and its own /run.
import { execFileSync, spawn } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const WINNOW = process.env.npm_lifecycle_event?.match(/^(test|bench)/)
  ? [process.execPath, `${ROOT}bin/winnow.js`]
  : [process.execPath, '--import', import.meta.resolve('tsx'), `${ROOT}src/cli/main.ts`];
const WAIT_MS = 45_000;

const host = (link, last) => ({ ipv4: `11.0.${link}.${last}`, ipv6: `2a00:0:0:${link}::${last}` });

/** Outside every reserved range, as a real destination is. They never leave the lab. */
export const ADDRESS = {
  lan: host(1, 2),
  routerLan: host(1, 1),
  router: host(2, 1),
  server: host(2, 2),
  serverOut: host(3, 1),
  target: host(3, 2),
};

/** What the target serves: see lab-target.js. Its DNS answers every name under .test with ADDRESS.target. */
export const PORT = { http: 80, https: 443, dns: 53, echo: 7, udpPeer: 8 };
/** The target's certificate also covers every name one level below this one, and ADDRESS.target. */
export const TARGET_NAME = 'site.test';

const LINKS = [
  [
    { ns: 'lan', name: 'eth0', ...ADDRESS.lan },
    { ns: 'router', name: 'lan0', ...ADDRESS.routerLan },
  ],
  [
    { ns: 'router', name: 'wan0', ...ADDRESS.router },
    { ns: 'server', name: 'eth0', ...ADDRESS.server },
  ],
  [
    { ns: 'server', name: 'out0', ...ADDRESS.serverOut },
    { ns: 'target', name: 'eth0', ...ADDRESS.target },
  ],
];
const GATEWAY = { lan: ADDRESS.routerLan, router: ADDRESS.server, server: ADDRESS.target, target: ADDRESS.serverOut };

// `cat` holds the namespace until our end of its input closes.
const HOLD = `
  mount -n -t tmpfs lab /run
  conf=$(realpath -m /etc/resolv.conf)
  case $conf in /run/*) mkdir -p "\${conf%/*}"; touch "$conf" ;; esac
  mount -n --bind "$0" "$conf"
  cd /proc/sys/net
  echo 0 | tee ipv6/conf/all/accept_dad ipv6/conf/default/accept_dad ipv4/conf/all/rp_filter ipv4/conf/default/rp_filter
  echo $1 | tee ipv4/ip_forward ipv6/conf/all/forwarding
  echo ready
  exec cat`;

/** As `spawnCli` of cli.ts: `{child, pid, stdout, stderr, exited, until(find), stop(signal)}`. */
function start(argv, { env = {}, input = '', keepInput = false } = {}) {
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...argv.map(String)], {
    env: { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin`, ...env },
  });
  let running = true;
  const run = {
    child,
    pid: child.pid,
    stdout: '',
    stderr: '',
    exited: new Promise((resolve) =>
      child.on('close', (status, signal) => {
        running = false;
        resolve({ status, signal, stdout: run.stdout, stderr: run.stderr });
      }),
    ),
    async until(find) {
      const deadline = performance.now() + WAIT_MS;
      for (;;) {
        const ended = !running || performance.now() > deadline;
        const found = await find();
        if (found) return found;
        if (ended) throw new Error(`waited in vain for ${argv.join(' ')}:\n${run.stderr}`);
        await sleep(10);
      }
    },
    stop(signal = 'SIGTERM') {
      child.kill(signal);
      return run.exited;
    },
  };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (run[name] += text));
  child.on('error', (error) => (run.stderr += error.message));
  child.stdin.on('error', () => {});
  if (!keepInput) child.stdin.end(input);
  return run;
}

function makeCertificate(folder) {
  const [cert, key] = [join(folder, 'target.pem'), join(folder, 'target.key')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=lab'.split(' ');
  const names = `DNS:${TARGET_NAME},DNS:*.${TARGET_NAME},IP:${ADDRESS.target.ipv4},IP:${ADDRESS.target.ipv6}`;
  execFileSync('openssl', [...request, '-addext', `subjectAltName=${names}`, '-out', cert, '-keyout', key], {
    stdio: 'pipe',
  });
  return { cert, key };
}

/**
 * One lab serves a whole test file: `beforeAll(async () => { lab = await startLab(); return lab.close; }, 60_000)`.
 * `targets` are more addresses at which the target answers. A namespace is 'lan', 'router', 'server' or 'target'.
 */
export async function startLab({ targets = [] } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'winnow-lab-'));
  const started = [];
  const holders = {};
  const keep = (run) => started[started.push(run) - 1];

  const lab = {
    folder,
    /** The target's self-signed certificate, for `curl --cacert`. */
    ...makeCertificate(folder),
    /** The words that run a command inside `ns`. The command keeps the process id. */
    enter: (ns) => ['nsenter', '--target', String(holders[ns].pid), '--net', '--mount', `--wd=${ROOT}`],
    /** Options: `env`, `input`, `keepInput` (to write to `child.stdin` later). Ends with the lab at the latest. */
    spawn: (ns, argv, options?) => keep(start([...lab.enter(ns), ...argv], options)),
    /** Runs to the end, whatever the status: `{status, stdout, stderr}`. */
    run: (ns, argv, options?) => lab.spawn(ns, argv, options).exited,
    /** Runs a shell script that has to succeed, and gives its output. */
    async sh(ns, script, options?) {
      const { status, stdout, stderr } = await lab.run(ns, ['sh', '-ec', script], options);
      if (status !== 0) throw new Error(`in ${ns}, status ${status} from ${script}\n${stderr}`);
      return stdout;
    },
    /** Starts the command line. Await `.exited`, or `lab.listening`. */
    winnow: (ns, args, options?) => lab.spawn(ns, [...WINNOW, ...args], options),
    /** Waits until `run` listens on `port`, and gives `run`. */
    async listening(ns, run, port, networks = ['tcp']) {
      await run.until(async () => {
        const sockets = await lab.sh(ns, `ss -Hlntu 'sport = :${port}'`);
        return networks.every((network) => sockets.includes(network)) || sleep(50);
      });
      return run;
    },
    /** Writes text, or anything else as JSON, to the lab's folder, and gives the path. */
    file(name, content) {
      writeFileSync(join(folder, name), typeof content === 'string' ? content : JSON.stringify(content));
      return join(folder, name);
    },
    /** Listens on one of the links above. `stop()` gives all that passed: a line for each packet, then its bytes as text. */
    async capture(ns, link, filter = 'ip or ip6') {
      const ends = LINKS.find((pair) => pair.some((end) => end.ns === ns && end.name === link));
      const options = '-n -l -A -t --immediate-mode -s 2048 -B 16384 -Z root'.split(' ');
      const dump = lab.spawn(ns, ['tcpdump', ...options, '-i', link, `(${filter}) or (icmp6 and dst ff02::1)`]);
      await dump.until(() => dump.stderr.includes('listening on'));
      return {
        async stop() {
          // Once this ping is printed, so is everything before it. A firewall may hold it back at one end.
          const pings = ends.map((end) => lab.spawn(end.ns, ['ping', '-c1', '-W1', `ff02::1%${end.name}`]));
          const { index } = await dump.until(() => /^.* > ff02::1: ICMP6, echo request/m.exec(dump.stdout));
          await Promise.all([dump, ...pings].map((run) => run.stop('SIGKILL')));
          return dump.stdout.slice(0, index);
        },
      };
    },
    async close() {
      for (const { child } of started) child.kill('SIGKILL');
      // A grandchild may hold the pipes open.
      for (const { child } of started) for (const pipe of child.stdio) pipe?.destroy();
      await Promise.all(started.map((run) => run.exited));
      rmSync(folder, { recursive: true, force: true });
    },
  };

  async function hold(ns) {
    const conf = lab.file(`resolv.${ns}.conf`, `nameserver ${ADDRESS.target.ipv4}\n`);
    const forwards = Number(ns === 'router' || ns === 'server');
    const holder = keep(start(['unshare', '--net', '--mount', 'sh', '-ec', HOLD, conf, forwards], { keepInput: true }));
    await holder.until(() => holder.stdout.includes('ready'));
    holders[ns] = holder;
  }

  const ip = (ns, lines) => lab.sh(ns, 'ip -batch -', { input: `${lines.join('\n')}\n` });

  function configure(ns) {
    const back = [`11.0.1.0/24 via ${ADDRESS.router.ipv4}`, `2a00:0:0:1::/64 via ${ADDRESS.router.ipv6}`];
    return ip(ns, [
      'link set lo up',
      ...LINKS.flat()
        .filter((end) => end.ns === ns)
        .flatMap(({ name, ipv4, ipv6 }) => [
          `address add ${ipv4}/24 dev ${name}`,
          `address add ${ipv6}/64 dev ${name} nodad`,
          `link set ${name} up`,
        ]),
      `route add 0.0.0.0/0 via ${GATEWAY[ns].ipv4}`,
      `route add ::/0 via ${GATEWAY[ns].ipv6}`,
      ...(ns === 'server' ? back.map((route) => `route add ${route}`) : []),
      ...(ns === 'target' ? targets.map((address) => `address add ${address} dev lo`) : []),
    ]);
  }

  try {
    const names = Object.keys(GATEWAY);
    await Promise.all(names.map(hold));
    for (const [near, far] of LINKS) {
      await ip(near.ns, [`link add ${near.name} type veth peer name ${far.name} netns ${holders[far.ns].pid}`]);
    }
    await Promise.all(names.map(configure));
    // A link carries IPv6 only once the kernel has noticed that both ends are up.
    for (const { ns, name } of LINKS.flat()) {
      await holders[ns].until(() => lab.sh(ns, `ip -6 address show dev ${name} scope link -tentative`));
    }
    const settings = JSON.stringify({ ...ADDRESS.target, targets, ports: PORT, cert: lab.cert, key: lab.key });
    /** Its `stdout` has a line for each visit: `http PEER PATH`, `dns PEER TYPE NAME`, `udp PEER`. */
    const target = lab.spawn('target', [process.execPath, `${ROOT}test/helpers/lab-target.js`, settings]);
    await target.until(() => target.stdout.includes('ready'));
    return Object.assign(lab, { target });
  } catch (error) {
    await lab.close();
    throw error;
  }
}
