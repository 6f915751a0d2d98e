// A reporter that keeps a second try from hiding the first one's failure.
export default class Retried {
  onTestRunEnd(modules) {
    for (const test of modules.flatMap((module) => [...module.children.allTests('passed')])) {
      if (!test.diagnostic()?.flaky) continue;
      const causes = test.result().errors?.map(({ message }) => message.split('\n')[0]) ?? [];
      console.log(`Passed only on a retry: ${test.module.relativeModuleId} > ${test.fullName}: ${causes.join('; ')}`);
    }
  }
}
