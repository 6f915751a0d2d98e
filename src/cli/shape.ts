import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { openLog } from '../base/logger.ts';
import { examples } from './help.ts';
import { flag, from } from './input.ts';

async function printFitted(path: string, flags: { length: string; rate?: string }): Promise<void> {
  const [{ readCapture }, { fitShape }, { formatFit }, { BOUNDS, parseShape }] = await Promise.all([
    import('../audit/pcap.ts'),
    import('../audit/fit.ts'),
    import('../audit/fit-text.ts'),
    import('../shaping/shape.ts'),
  ]);
  const [length, [least, most]] = [Number(flags.length), BOUNDS.sizes];
  if (!Number.isInteger(length) || length < least || length > most) {
    throw new UsageError(`--length: a pattern has from ${least} to ${most} sizes`);
  }
  const given = flag('--rate', flags.rate, (rate) => parseShape(`constant:${rate}`));
  const { packets, warnings } = await readCapture(path);
  const log = openLog();
  for (const problem of warnings) log.warn('a part of the capture is not used', { problem });
  process.stdout.write(formatFit(from(path, () => fitShape(packets, length, given))));
}

async function printRandom(name: string): Promise<void> {
  const [{ randomizeShape }, { formatProfile }, { parseShape }] = await Promise.all([
    import('../audit/fit.ts'),
    import('../audit/fit-text.ts'),
    import('../shaping/shape.ts'),
  ]);
  process.stdout.write(formatProfile(randomizeShape(parseShape(name)), ['Its sizes were drawn at random.']));
}

export function addShape(program: Command): void {
  const shape = program.command('shape').description('make a profile for --shape');
  shape
    .command('fit')
    .description('print a constant profile that fits a capture, with its predicted overhead and delay')
    .argument('<capture>', 'a pcap or pcapng file, which may be gzipped')
    .option('--length <number>', 'how many sizes the pattern has', '6')
    .option(
      '--rate <rate>',
      'as in 16mbit, or 1mbit/16mbit for up and down (default: the lowest that keeps 95% of delays within 100 ms)',
    )
    .addHelpText('after', examples('winnow shape fit browsing.pcap > mine.yaml'))
    .action(printFitted);
  shape
    .command('random')
    .description('print a profile like a built-in shape, with sizes drawn at random')
    .argument('<shape>', 'pad, adaptive, constant:RATE or constant:UP/DOWN')
    .addHelpText('after', examples('winnow shape random constant:1mbit/8mbit > mine.yaml'))
    .action(printRandom);
  shape.addHelpText(
    'after',
    examples('winnow shape fit browsing.pcap > mine.yaml', 'winnow shape random pad > mine.yaml'),
  );
}
